package reads

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/pace"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// A tenure lasts while this node believes in one leader, or in none. Every wait ends with
// its tenure, so no read stays stuck on a leader that has been replaced.
type tenure struct {
	leader raft.ServerID
	addr   raft.ServerAddress
	term   uint64
	ctx    context.Context
	end    context.CancelFunc

	flushing atomic.Bool

	// The Reader's lock guards the rest.
	pace     pace.Pace
	boarding *flight     // has yet to leave, so callers may still share it
	landed   wake.Signal // of any flight
}

func (r *Reader) current() *tenure {
	r.mu.Lock()
	defer r.mu.Unlock()
	rf := r.raft()
	term := rf.CurrentTerm()
	addr, leader := rf.LeaderWithID()
	if t := r.tenure; t != nil && t.term == term && t.leader == leader {
		return t
	} else if t != nil {
		t.end()
	}
	r.tenure = &tenure{leader: leader, addr: addr, term: term}
	r.tenure.ctx, r.tenure.end = context.WithCancel(r.work.Context())
	return r.tenure
}

// LeaderChanged wakes whatever waits for the former leader. It may run on raft's main loop.
func (r *Reader) LeaderChanged() { r.current() }

// wait returns nil when either channel receives, and else why the wait is over.
func wait(ctx context.Context, t *tenure, news <-chan struct{}, timer <-chan time.Time) error {
	select {
	case <-news:
	case <-timer:
	case <-t.ctx.Done():
		return errAgain
	case <-ctx.Done():
		return ctx.Err()
	}
	return nil
}
