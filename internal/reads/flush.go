package reads

import (
	"context"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
)

// startFlush starts a flush, unless one is running in this tenure.
func (r *Reader) startFlush(t *tenure) {
	if t.flushing.CompareAndSwap(false, true) {
		// As with a flight, nothing waits for this goroutine.
		go func() {
			defer t.flushing.Store(false)
			if !r.flush(t) {
				_ = wait(t.ctx, t, nil, time.After(retryPause))
			}
		}()
	}
}

// flush finds out how far a follower's state machine has come, where no call shows that:
// after a restore, or when the last entries were no commands.
//
// The state machine takes one batch at a time from raft's queue, in order. So once a later
// barrier has entered the queue and left it, all that was queued before is done.
func (r *Reader) flush(t *tenure) bool {
	ctx, cancel := context.WithTimeout(t.ctx, limitTimeouts*r.timeout())
	defer cancel()
	rf, epoch := r.raft(), r.progress.epoch.Load()
	// The main loop corrects AppliedIndex only some time after a restore has ended.
	if !r.g.AwaitIdle(guard.Patience{Either: ctx.Done()}) {
		return false
	}
	queued := rf.AppliedIndex()
	if queued == 0 {
		return false
	}
	// After a snapshot that is older than its commit index, raft applies nothing until that index moves.
	a, err := r.ask(t, max(queued, rf.CommitIndex()))
	if err != nil || a.index <= queued {
		return false
	}
	// Unapplied counts the batches in the queue, and not the one that is being applied.
	done := poll(ctx, t, func() bool {
		return r.progress.through.Load() >= queued || rf.AppliedIndex() >= a.index && rf.Unapplied() == 0
	})
	if done {
		r.progress.settle(epoch, queued, 0)
	}
	return done
}
