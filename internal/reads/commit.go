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
	if r.committed(a.index) {
		return
	}
	ctx, cancel := context.WithTimeout(t.ctx, r.timeout())
	defer cancel()
	// Raft would refuse the notice without the entry.
	settled := poll(ctx, t, func() bool { return r.committed(a.index) || r.raft().LastIndex() >= a.commit })
	if settled && !r.committed(a.index) {
		r.g.Commit(ctx, t.leader, a.addr, raftfacts.Position{Term: t.term, Index: a.commit})
	}
}

// committed reports whether raft knows that of an index. A snapshot moves only its applied index.
func (r *Reader) committed(index uint64) bool {
	rf := r.raft()
	return max(rf.CommitIndex(), rf.AppliedIndex()) >= index
}
