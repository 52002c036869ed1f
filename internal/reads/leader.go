package reads

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// established reports whether the leader of term knows all that is committed: it has applied an
// entry of its own, and its state is not ahead of the group's, as it is just after raft.Restore.
func (r *Reader) established(term uint64) bool {
	rf := r.raft()
	return r.progress.term.Load() == term && rf.AppliedIndex() <= rf.CommitIndex()
}

// upToDate reports whether the leader of term may read at once. It allocates nothing.
//
// Without tracking there is no index to wait for: raft answers a write only once the leader has applied it.
func (r *Reader) upToDate(term uint64) bool {
	if !r.established(term) {
		return false
	}
	index := r.raft().CommitIndex()
	return (!r.progress.tracked.Load() || r.progress.through.Load() >= index) && r.g.HasLease() && r.g.Leading() == term
}

// lead does whatever upToDate finds missing, and returns the index that a follower must reach.
func (r *Reader) lead(ctx context.Context, t *tenure) (changed uint64, err error) {
	for !r.established(t.term) {
		if err := r.awaitBarrier(ctx, t); err != nil {
			return 0, err
		}
	}
	index := r.raft().CommitIndex()
	if !r.g.HasLease() && r.g.Verify(ctx) != nil {
		return 0, errAgain
	}
	if r.progress.tracked.Load() {
		if changed, err = r.await(ctx, t, index, func() { r.startBarrier(t) }); err != nil {
			return 0, err
		}
	}
	if r.g.Leading() != t.term {
		return 0, errAgain
	}
	return changed, nil
}

// barriers are the calls of raft's Barrier, of which one runs at a time.
type barriers struct {
	mu      sync.Mutex
	running bool
	ended   wake.Signal
	latest  atomic.Uint64 // the index of the last that succeeded
}

// awaitBarrier waits for the end of one barrier, which may have begun earlier and may have failed.
func (r *Reader) awaitBarrier(ctx context.Context, t *tenure) error {
	if r.g.Leading() != t.term || r.progress.torn.Load() { // no barrier proves anything of a torn state
		return errAgain
	}
	return wait(ctx, t, r.startBarrier(t), nil)
}

// startBarrier starts one unless one is running, and returns a channel that closes at its end.
func (r *Reader) startBarrier(t *tenure) <-chan struct{} {
	b := &r.barriers
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.running {
		b.running = r.work.Go(func() {
			b.latest.Store(max(b.latest.Load(), r.runBarrier(t)))
			b.mu.Lock()
			defer b.mu.Unlock()
			b.running = false
			b.ended.Broadcast()
		})
	}
	return b.ended.Wait()
}

// runBarrier returns the barrier's index, or 0 if it has failed.
func (r *Reader) runBarrier(t *tenure) uint64 {
	rf, epoch := r.raft(), r.progress.epoch.Load()
	index, err := raftfacts.AwaitBarrier(r.work.Context(), rf.Barrier(r.timeout()))
	if err != nil || rf.CurrentTerm() != t.term {
		_ = wait(t.ctx, t, nil, time.After(retryPause))
		return 0
	}
	r.progress.settle(epoch, index, t.term)
	return index
}
