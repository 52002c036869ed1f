// Package reads makes a read of the local state machine linearizable, on any server.
//
// Invariants:
//   - A read uses only an index that a leader took after the read began, in a term in which
//     that leader had committed, and with proof that no later leader existed.
//   - A server that tracks its state machine, the leader too, waits until that has applied the index.
//   - A leader that does not track it hands out no index, since a follower could then
//     show a write that the leader's next read would miss.
//   - A read starts again if the term has changed while it waited.
//
// Any goroutine may call anything. No other lock of the plugin's is taken under this package's.
package reads

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/work"
)

const (
	// limitTimeouts bounds a wait that has no deadline, in HeartbeatTimeouts. It outlasts an election by raft's own timers.
	limitTimeouts = 5
	// retryPause follows an attempt that has failed.
	retryPause = 10 * time.Millisecond
)

var (
	errAgain     = errors.New("the leader has changed, or cannot serve just now")
	errUntracked = fmt.Errorf("%w, and a follower can serve reads only with TrackFSM", raft.ErrNotLeader)
	errNoLeader  = fmt.Errorf("%w, and knows of none", raft.ErrNotLeader)
	errDeclined  = fmt.Errorf("%w, and the leader hands out no read index: it runs without TrackFSM, an earlier release or stock raft", raft.ErrNotLeader)
	errStranger  = fmt.Errorf("%w, and the leader does not count it as a member", raft.ErrNotLeader)
)

// Guard is what a Reader uses of [guard.Guard].
type Guard interface {
	ID() raft.ServerID
	View() *guard.View
	Leading() uint64
	HasLease() bool
	Verify(context.Context) error
	AddressedHeader() raft.RPCHeader
	Ask(guard.Kind, raft.Server, []byte) ([]byte, error)
	Commit(ctx context.Context, leader raft.ServerID, addr []byte, entry raftfacts.Position)
	AwaitIdle(guard.Patience) bool
}

// A Reader guards one node's reads, and serves its followers' while it leads.
type Reader struct {
	g        Guard
	work     *work.Group
	progress progress
	barriers barriers

	serving atomic.Int32 // questions that wait for their answers

	mu     sync.Mutex
	tenure *tenure
}

// New returns a reader, which serves nothing until the guard has its raft.
func New(g Guard, group *work.Group) *Reader { return &Reader{g: g, work: group} }

func (r *Reader) raft() *raftfacts.Raft { return r.g.View().Raft }

func (r *Reader) timeout() time.Duration { return r.g.View().Timeouts.Heartbeat }

// Barrier returns nil once a read of the state machine is linearizable.
func (r *Reader) Barrier(ctx context.Context) error {
	err := r.barrier(ctx)
	if err != nil && r.progress.torn.Load() {
		return fmt.Errorf("the state machine has yet to restore a snapshot with success: %w", err)
	}
	return err
}

func (r *Reader) barrier(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if term := r.g.Leading(); term != 0 && r.upToDate(term) {
		return nil
	}
	timeout, began := r.timeout(), time.Now()
	if _, bounded := ctx.Deadline(); !bounded {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, limitTimeouts*timeout)
		defer cancel()
	}
	for {
		t, state := r.current(), r.raft().State()
		var err error
		switch {
		case r.work.Stopped() || state == raft.Shutdown:
			return raft.ErrRaftShutdown
		case t.leader == r.g.ID() && r.g.Leading() == t.term:
			_, err = r.lead(ctx, t)
		case !r.progress.tracked.Load() && state != raft.Leader:
			return errUntracked
		case t.leader != "" && t.leader != r.g.ID():
			err = r.follow(ctx, t)
		case time.Since(began) >= timeout:
			return errNoLeader
		default:
			err = errAgain
		}
		if !errors.Is(err, errAgain) {
			return err
		}
		if _ = wait(ctx, t, nil, time.After(retryPause)); ctx.Err() != nil {
			return ctx.Err()
		}
	}
}
