// Package forward ties a host's calls to the leader that they are meant for. It only advises the host:
// raft still refuses whatever reaches a server that does not lead.
//
// Any goroutine may call anything.
package forward

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

const (
	// A call with no deadline is not repeated once its pauses add up to this many HeartbeatTimeouts. The time
	// in the calls does not count, so that a long poll follows the leader.
	limitTimeouts = 5
	// The pause before the same leader is tried again doubles, within these bounds.
	shortestPause, longestPause = 5 * time.Millisecond, 100 * time.Millisecond
)

// The root package documents these.
var (
	ErrRetry         = errors.New("dynatune: the call may be repeated")
	ErrLeaderChanged = errors.New("dynatune: the leader has changed during the call, so its outcome is unknown")
)

var (
	errNoLeader = fmt.Errorf("%w, and knows of none that answers", raft.ErrNotLeader)
	errRemoved  = fmt.Errorf("%w, and is no member of the group", raft.ErrNotLeader)
)

// A Leader is one server in one term.
type Leader struct {
	ID      raft.ServerID
	Address raft.ServerAddress
	Term    uint64
	Local   bool
}

// News is what this server knows of the leader.
type News struct {
	// Leader is zero if none is known to be in office.
	Leader Leader
	// A leader that is Suspected gets no new calls, but keeps those that it has: most suspicions are harmless.
	Suspected bool
	// Removed says that this server is no member of the group, so it will hear of no further leader.
	Removed bool
}

// A Tracker knows the leader. The zero value knows none, and is ready.
type Tracker struct {
	mu      sync.Mutex
	news    News
	office  context.Context // ends once news names another leader
	end     context.CancelFunc
	changed wake.Signal
}

// Update takes what look returns. That runs under the lock, so older news never replaces newer.
func (t *Tracker) Update(look func() News) {
	t.mu.Lock()
	defer t.mu.Unlock()
	news := look()
	if news == t.news {
		return
	}
	if news.Leader != t.news.Leader {
		if t.end != nil {
			t.end()
		}
		t.office, t.end = context.WithCancel(context.Background())
	}
	t.news = news
	t.changed.Broadcast()
}

// await returns a leader that is not suspected, and a context that ends with its office.
func (t *Tracker) await(ctx, running context.Context, timeout time.Duration) (Leader, context.Context, error) {
	for patience := ctx; ; {
		t.mu.Lock()
		news, office, changed := t.news, t.office, t.changed.Wait()
		t.mu.Unlock()
		switch {
		case ctx.Err() != nil:
			return Leader{}, nil, ctx.Err()
		case running.Err() != nil:
			return Leader{}, nil, raft.ErrRaftShutdown
		case news.Leader.ID != "" && !news.Suspected:
			return news.Leader, office, nil
		case news.Removed:
			return Leader{}, nil, errRemoved
		case patience.Err() != nil:
			return Leader{}, nil, errNoLeader
		case patience == ctx: // most calls never get here, and need no timer
			var cancel context.CancelFunc
			patience, cancel = context.WithTimeout(ctx, timeout)
			defer cancel()
		}
		select {
		case <-changed:
		case <-patience.Done():
		case <-running.Done():
		}
	}
}

// Do calls f for the leader, and again for as long as its error invites that. running ends when the server
// stops, and timeout is its HeartbeatTimeout.
func (t *Tracker) Do(ctx, running context.Context, timeout time.Duration, f func(context.Context, Leader) error) error {
	_, bounded := ctx.Deadline()
	var paused time.Duration
	var refusal error
	for pause := shortestPause; ; pause = min(2*pause, longestPause) {
		leader, office, err := t.await(ctx, running, timeout)
		if err != nil && refusal != nil {
			err = fmt.Errorf("%w; the last attempt failed with: %w", err, refusal)
		}
		if err != nil {
			return fmt.Errorf("dynatune: no leader has taken the call: %w", err)
		}
		err = attempt(ctx, office, leader, f)
		switch {
		case err == nil:
			return nil
		case !repeatable(err) && office.Err() != nil:
			return fmt.Errorf("%w: %w", ErrLeaderChanged, err)
		case !repeatable(err), !bounded && paused >= limitTimeouts*timeout:
			return err
		}
		refusal, paused = err, paused+pause
		select {
		case <-time.After(pause):
		case <-office.Done():
		case <-ctx.Done():
		}
	}
}

func repeatable(err error) bool {
	return errors.Is(err, raft.ErrNotLeader) || errors.Is(err, raft.ErrLeadershipTransferInProgress) || errors.Is(err, ErrRetry)
}

func attempt(ctx, office context.Context, leader Leader, f func(context.Context, Leader) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(office, func() { cancel(ErrLeaderChanged) })()
	return f(ctx, leader)
}
