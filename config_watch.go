package dynatune

import (
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/timeouts"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// A Watcher runs the plugin beside one raft. With [Config.DisableSuccession] it keeps
// raft's HeartbeatTimeout and ElectionTimeout tuned. It stops when
// raft shuts down or the [Transport] is closed.
type Watcher struct {
	raft  *raft.Raft
	trans *Transport
	guard *guard.Guard

	reloads atomic.Uint64

	mu      sync.Mutex    // held across reloads, which never block
	applied timeouts.Pair // raft's, when last seen
}

// Watch starts the plugin for r, which must have been created with t. Call it
// once, right after [raft.NewRaft].
func Watch(r *raft.Raft, t *Transport) (*Watcher, error) {
	switch {
	case r == nil || t == nil:
		return nil, configError("Watch was given nil; pass the results of raft.NewRaft and NewTransport")
	case !t.guard.Consumed():
		return nil, configError("raft does not use this Transport; pass it, not the inner one, to raft.NewRaft")
	}
	w := &Watcher{raft: r, trans: t, guard: t.guard, applied: timeouts.Of(r.ReloadableConfig())}
	if err := t.attach(w); err != nil {
		return nil, err
	}
	return w, nil
}

// ReloadConfig is [raft.Raft.ReloadConfig], made safe against the watcher's own
// reloads. The time-outs in rc become the configured values, except one that
// the watcher chose and the caller merely read from raft and wrote back.
//
// Calling raft directly works too, but raft has no compare-and-swap: a call in
// the instant between the watcher's read and its write is undone.
func (w *Watcher) ReloadConfig(rc raft.ReloadableConfig) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	next := w.notice(w.raft.ReloadableConfig()).Overlay(timeouts.Of(rc))
	if err := w.raft.ReloadConfig(next.Into(rc)); err != nil {
		return err
	}
	w.guard.SetTimeouts(next)
	w.applied = next
	return nil
}

// ReloadableConfig is [raft.Raft.ReloadableConfig] with the configured
// time-outs in place of the tuned ones.
func (w *Watcher) ReloadableConfig() raft.ReloadableConfig {
	w.mu.Lock()
	defer w.mu.Unlock()
	rc := w.raft.ReloadableConfig()
	return w.notice(rc).Into(rc)
}

// Restore is [raft.Raft.Restore], with [Config.StallTimeout] suspended. Raft's
// main loop is busy for the whole of a restore, which from outside looks the
// same as a hung disk. The followers also wait out a pause of half a second meanwhile.
func (w *Watcher) Restore(meta *raft.SnapshotMeta, reader io.Reader, timeout time.Duration) error {
	w.trans.office.Restores.Add(1)
	defer w.trans.office.Restores.Add(-1)
	wake.Poke(w.guard.Changed)
	return w.raft.Restore(meta, reader, timeout)
}

// notice adopts time-outs that the host has set directly, and returns the configured ones. The lock is held.
func (w *Watcher) notice(rc raft.ReloadableConfig) timeouts.Pair {
	configured, seen := w.guard.View().Timeouts, timeouts.Of(rc)
	if seen != w.applied {
		configured, w.applied = configured.Adopt(seen), seen
		w.guard.SetTimeouts(configured)
	}
	return configured
}

// retune gives raft the time-outs that suit the path from the leader.
func (w *Watcher) retune(status heartbeat.Status, on bool) {
	var want time.Duration // the configured values
	// Behind succession, raft's timers stay as configured.
	// A sole voter's timer elects it at once, so its leader gets the configured time to step down.
	if !w.guard.Succession && status.Armed && !w.guard.Sole() && !w.guard.Behind() && w.raft.State() == raft.Follower {
		// Raft rejects a time-out below its lease.
		want = max(status.Params.Timeout, status.Allowances.Pause, status.Allowances.Freeze, w.guard.Conf.LeaderLeaseTimeout)
	}
	leads := on && w.raft.State() == raft.Leader
	if leads {
		want = timeouts.ForLeader(w.guard.View().Timeouts.Heartbeat, w.guard.Conf)
	}
	if err := w.reload(want, leads); err != nil {
		w.trans.log.Error("raft rejected the tuned time-outs", "error", err)
	}
}

func (w *Watcher) reload(want time.Duration, leads bool) error {
	silence := time.Since(w.raft.LastContact())
	w.mu.Lock()
	defer w.mu.Unlock()
	// From this read to the write below nothing may wait or take long.
	rc := w.raft.ReloadableConfig()
	configured := w.notice(rc)
	next := configured.Tuned(w.applied, want)
	if leads {
		next.Election = configured.Election // the deadline of a transfer
	}
	// A lower time-out makes raft look for silence at once.
	lowers := want > 0 && next.Heartbeat < w.applied.Heartbeat
	wouldFire := lowers && !leads && silence > next.Heartbeat/2
	if next == w.applied || wouldFire {
		return nil
	}
	if err := w.raft.ReloadConfig(next.Into(rc)); err != nil {
		return err
	}
	w.applied = next
	w.reloads.Add(1)
	return nil
}
