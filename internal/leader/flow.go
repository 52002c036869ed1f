package leader

import (
	"time"

	"github.com/hashicorp/raft"
)

// A flow is how raft feeds one follower. It is told the time, and does no I/O.
type flow struct {
	last  uint64    // the index at which the latest append ends
	stuck bool      // that one is a snapshot, or has had no answer that invites the next
	due   time.Time // since when raft could have sent the next
	// free is since when the follower has owed no entry, or zero if it owes one.
	free time.Time
	// timed is the index of an append that met no queue, and left at sent. It is 0 if there is none.
	timed uint64
	sent  time.Time
}

func end(req *raft.AppendEntriesRequest) uint64 { return req.PrevLogEntry + uint64(len(req.Entries)) }

// send notes an append, or with nil a snapshot.
func (f *flow) send(req *raft.AppendEntriesRequest, now time.Time) {
	if f.stuck = true; req == nil {
		f.free = time.Time{}
		return
	}
	if f.last = end(req); len(req.Entries) == 0 {
		return
	}
	if f.timed == 0 || f.last <= f.timed {
		f.timed, f.sent = f.last, now
	}
	f.free = time.Time{}
}

// answer notes the answer to an append, and returns how long that took if it was timed.
func (f *flow) answer(req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse, now time.Time) (took time.Duration, timed bool) {
	// After any other refusal raft backs off, and the follower is to blame.
	if end(req) == f.last && (resp.Success || resp.NoRetryBackoff) {
		if f.stuck, f.due = false, now; f.free.IsZero() {
			f.free = now
		}
	}
	if f.timed == 0 || end(req) < f.timed && resp.Success {
		return 0, false
	}
	timed, f.timed = resp.Success && end(req) == f.timed, 0
	return now.Sub(f.sent), timed
}

// neglected reports whether raft has left a follower without a request for so long, though it awaits one.
func (f *flow) neglected(limit time.Duration, now time.Time) bool {
	return !f.stuck && now.Sub(f.due) > limit
}
