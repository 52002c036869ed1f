package reads

import (
	"context"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// Raft announces neither that it has stored an entry nor that it has queued one, so both are
// looked for: soon at first, and then ever more rarely.
const firstLook = 250 * time.Microsecond

// poll reports whether done became true before the tenure or ctx ended.
func poll(ctx context.Context, t *tenure, done func() bool) bool {
	for pause := firstLook; !done(); pause = min(2*pause, rarestLook) {
		if wait(ctx, t, nil, time.After(pause)) != nil {
			return false
		}
	}
	return true
}

// noteCommit passes the commit index in a leader's answer on to raft. An idle leader's raft
// would tell it only after one or two CommitTimeouts, and the read would wait as long.
func (r *Reader) noteCommit(t *tenure, a answer) {
	if r.raft().CommitIndex() >= a.index {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if a.commit > t.notice.commit {
		t.notice = a
		t.committing = t.committing || r.work.Go(func() { r.deliverCommits(t) })
	}
}

func (r *Reader) deliverCommits(t *tenure) {
	var delivered uint64
	for {
		r.mu.Lock()
		a := t.notice
		t.committing = a.commit > delivered
		r.mu.Unlock()
		if a.commit <= delivered {
			return
		}
		r.deliverCommit(t, a)
		delivered = a.commit
	}
}

// deliverCommit waits for the entry first, since raft would refuse the notice without it.
func (r *Reader) deliverCommit(t *tenure, a answer) {
	ctx, cancel := context.WithTimeout(t.ctx, r.timeout())
	defer cancel()
	rf := r.raft()
	stored := poll(ctx, t, func() bool { return rf.LastIndex() >= a.commit })
	if stored && max(rf.CommitIndex(), rf.AppliedIndex()) < a.commit {
		r.g.Commit(ctx, t.leader, a.addr, raftfacts.Position{Term: t.term, Index: a.commit})
	}
}
