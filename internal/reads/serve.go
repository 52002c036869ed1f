package reads

import (
	"context"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/pace"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// maxServing bounds the questions that wait. It allows each of 256 servers its flights and a flush.
const maxServing = 256 * (pace.MaxFlights + 1)

// Serve is the [guard.Handler] for a follower's question.
func (r *Reader) Serve(from raft.ServerID, content []byte, reply func([]byte)) {
	q, ok := decodeQuestion(content)
	if !ok || !r.progress.tracked.Load() {
		reply(nil)
		return
	}
	admitted := r.serving.Add(1) <= maxServing && r.work.Go(func() {
		defer r.serving.Add(-1)
		reply(r.answer(from, q).encode())
	})
	if !admitted {
		r.serving.Add(-1)
		reply(answer{verdict: notNow}.encode())
	}
}

func (r *Reader) answer(from raft.ServerID, q question) answer {
	if q.to != r.g.ID() || q.term == 0 || q.term != r.g.Leading() {
		return answer{verdict: notNow}
	}
	rf := r.raft()
	if _, member := raftfacts.Find(rf.Servers(), from); !member {
		return answer{verdict: noMember}
	}
	t := r.current()
	if t.term != q.term {
		return answer{verdict: notNow}
	}
	ctx, cancel := context.WithTimeout(t.ctx, limitTimeouts*r.timeout())
	defer cancel()
	var index uint64
	var err error
	if q.barrierAfter == 0 {
		index, err = r.lead(ctx, t)
	} else {
		index, err = r.barrierAfter(ctx, t, q.barrierAfter)
	}
	// The term is checked after the commit index is read, so that entry is one of this term.
	if commit := rf.CommitIndex(); err == nil && r.established(t.term) && r.g.Leading() == t.term {
		return answer{verdict: granted, index: index, commit: commit, addr: r.g.AddressedHeader().Addr}
	}
	return answer{verdict: notNow}
}

// barrierAfter returns the index of a committed barrier that follows the given entry.
func (r *Reader) barrierAfter(ctx context.Context, t *tenure, entry uint64) (uint64, error) {
	if entry > r.raft().LastIndex() {
		return 0, errAgain // no number of barriers should be spent on reaching it
	}
	for {
		if index := r.barriers.latest.Load(); index > entry && r.established(t.term) {
			return index, nil
		}
		if err := r.awaitBarrier(ctx, t); err != nil {
			return 0, err
		}
	}
}
