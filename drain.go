package dynatune

import (
	"context"
	"errors"
	"fmt"
	"time"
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
// raft or one of the first two releases, Drain must wait for one of the host's own writes instead.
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
	if err := w.trans.drainer.Drain(ctx); err != nil {
		return fmt.Errorf("%w: %w", ErrNotDrained, err)
	}
	return nil
}
