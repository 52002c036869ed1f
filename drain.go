package dynatune

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/drain"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// ErrNotDrained is wrapped by every error of [Watcher.Drain].
var ErrNotDrained = errors.New("dynatune: it is not safe to stop this server")

// drainLimit bounds a Drain whose context has no deadline.
const drainLimit = 30 * time.Second

// Drain returns nil once this server can stop with no outage: it does not lead, and the other
// voters are a quorum that is caught up and free to vote. A leader first hands over to the
// fittest of them, but only if it could then stop. Drain works in every [Mode].
//
// Drain trusts only what it learns during the call. It has the leader append a barrier, which
// no state machine sees, and waits for the others to store that. Under a leader that runs stock
// raft or an earlier release, Drain must wait for one of the host's own writes instead.
//
// Drain waits until ctx ends, or for 30 s if ctx has no deadline. It gives up at once in a group
// of fewer than three voters that needs this one, and after a handover that has failed. The error
// wraps [ErrNotDrained] and any cause, and says what is missing.
//
// The answer is advice and not a lock, so drain and stop one server at a time.
func (w *Watcher) Drain(ctx context.Context) error {
	if _, bounded := ctx.Deadline(); !bounded {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, drainLimit)
		defer cancel()
	}
	if err := w.drainer.Drain(ctx); err != nil {
		return fmt.Errorf("%w: %w", ErrNotDrained, err)
	}
	return nil
}

func (t *Transport) newDrainer() *drain.Drainer {
	return drain.New(drain.Config{
		Header: t.header(), Layer: t.layer, Work: t.work, Call: t.calls.Ask,
		Raft:     func() *raftfacts.Raft { return t.current().raft },
		Timeout:  func() time.Duration { return t.current().watcher.timeouts().Heartbeat },
		HandOver: t.handOver,
		Confirmed: func(id raft.ServerID) uint64 {
			if g := t.current().reign; g != nil {
				return g.Confirmed(id)
			}
			return 0
		},
	})
}

func (t *Transport) handOver(to raft.Server) <-chan error {
	if steward := t.current().steward; steward != nil {
		return steward.HandOver(to)
	}
	outcome := make(chan error, 1) // raft has won, and the reign has yet to begin
	outcome <- raft.ErrNotLeader
	return outcome
}

// serveParcel answers a roll call in every mode, and leaves other parcels to the courier.
func (t *Transport) serveParcel(from string, content []byte) []byte {
	if drain.IsQuestion(content) {
		return t.drainer.Serve(content)
	}
	return t.courier.Serve(from, content)
}
