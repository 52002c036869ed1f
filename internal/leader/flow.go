package leader

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// A flow is how raft feeds one follower. It is told the time, and does no I/O.
type flow struct {
	last  uint64    // the index at which the latest append ends
	stuck bool      // that one is a snapshot, or has had no answer that invites the next
	due   time.Time // since when raft could have sent the next
	// timed is the index at which the append that is being timed ends, or 0. That append left at sent.
	timed    uint64
	sent     time.Time
	answered time.Time // the latest append
}

// send notes an append, or with nil a snapshot.
func (f *flow) send(req *raft.AppendEntriesRequest, now time.Time) {
	if f.stuck = true; req == nil {
		return
	}
	if f.last = raftfacts.End(req).Index; len(req.Entries) > 0 && (f.timed == 0 || f.last <= f.timed) {
		f.timed, f.sent = f.last, now
	}
}

// answer notes the answer to an append. If the append was timed, it returns how long the follower took to store it.
func (f *flow) answer(req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse, rtt time.Duration, now time.Time) (took time.Duration, timed bool) {
	end := raftfacts.End(req).Index
	// After any other refusal raft backs off, and the follower is to blame.
	if end == f.last && (resp.Success || resp.NoRetryBackoff) {
		f.stuck, f.due = false, now
	}
	// In a pipeline the follower begins an append only once it has answered the one before.
	took, f.answered = min(now.Sub(f.sent)-rtt, now.Sub(f.answered)), now
	if f.timed == 0 || end < f.timed && resp.Success {
		return 0, false
	}
	timed, f.timed = resp.Success && end == f.timed, 0
	return took, timed
}

// neglected reports whether raft has left a follower without a request for so long, though it awaits one.
func (f *flow) neglected(limit time.Duration, now time.Time) bool {
	return !f.stuck && now.Sub(f.due) > limit
}

// ownWrites times the leader's disk. Raft stamps each batch of entries just before it stores the batch.
type ownWrites struct {
	index   uint64    // of the last entry that raft has sent to anyone
	stamped time.Time // that entry's stamp
}

// send notes an append. If the append has entries of the term that no other has had, send returns
// the longest that storing a batch of them can have taken. A batch is stored before it is sent, and
// also before the next is stamped, which tells more while the followers keep raft waiting.
func (w *ownWrites) send(req *raft.AppendEntriesRequest, now time.Time) (took time.Duration, timed bool) {
	for _, e := range req.Entries {
		if e.Index <= w.index || e.Term != req.Term || e.AppendedAt.IsZero() {
			continue
		}
		if age := now.Sub(e.AppendedAt); !timed || age < took {
			took, timed = age, true
		}
		if e.AppendedAt.After(w.stamped) {
			took = min(took, e.AppendedAt.Sub(w.stamped))
		}
		w.index, w.stamped = e.Index, e.AppendedAt
	}
	return took, timed
}
