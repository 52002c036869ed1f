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

// Config is what a Reader needs. Its functions are called with no lock held.
type Config struct {
	ID   raft.ServerID
	Work *work.Group
	Loop *raftfacts.MainLoop
	// Timeout returns the configured HeartbeatTimeout.
	Timeout func() time.Duration

	// Leading returns the term that this node leads, or 0. HasLease and Verify prove that it still does.
	Leading  func() uint64
	HasLease func() bool
	Verify   func(context.Context) error
	// Header returns what this node puts on its requests as a leader.
	Header func() raft.RPCHeader

	// Call makes a request on the inner transport.
	Call func(raft.Server, *raft.AppendEntriesRequest, *raft.AppendEntriesResponse) error
	// Commit tells this node's raft that a leader has committed one of its own entries.
	Commit func(ctx context.Context, leader raft.ServerID, addr []byte, entry raftfacts.Position)
}

// A Reader guards one node's reads, and serves its followers' while it leads.
type Reader struct {
	cfg      Config
	raft     atomic.Pointer[raftfacts.Raft] // nil until Attach
	progress progress
	barriers barriers

	serving atomic.Int32 // questions that wait for their answers

	mu     sync.Mutex
	tenure *tenure
}

// New returns a reader that serves nothing until it is attached.
func New(cfg Config) *Reader { return &Reader{cfg: cfg} }

// Attach gives the reader its raft.
func (r *Reader) Attach(rf *raftfacts.Raft) { r.raft.Store(rf) }

// Barrier returns nil once a read of the state machine is linearizable.
func (r *Reader) Barrier(ctx context.Context) error {
	err := r.barrier(ctx)
	if err != nil && r.progress.isTorn() {
		return fmt.Errorf("the state machine has yet to restore a snapshot with success: %w", err)
	}
	return err
}

func (r *Reader) barrier(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if term := r.cfg.Leading(); term != 0 && r.upToDate(term) {
		return nil
	}
	timeout, began := r.cfg.Timeout(), time.Now()
	if _, bounded := ctx.Deadline(); !bounded {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, limitTimeouts*timeout)
		defer cancel()
	}
	for {
		t := r.current()
		var err error
		switch {
		case r.cfg.Work.Stopped():
			return raft.ErrRaftShutdown
		case t.leader == r.cfg.ID && r.cfg.Leading() == t.term:
			_, err = r.lead(ctx, t)
		case !r.progress.tracked.Load() && r.raft.Load().State() != raft.Leader:
			return errUntracked
		case t.leader != "" && t.leader != r.cfg.ID:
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

// Leader returns the leader as far as this node knows. One that has given up its term does not name itself.
func (r *Reader) Leader() (raft.ServerAddress, raft.ServerID) {
	addr, id := r.raft.Load().LeaderWithID()
	if id == r.cfg.ID && r.cfg.Leading() == 0 {
		return "", ""
	}
	return addr, id
}
