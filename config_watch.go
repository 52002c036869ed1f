package dynatune

import (
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/drain"
	"github.com/raftdynatune/raft-dynatune/internal/forward"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/office"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/reads"
	"github.com/raftdynatune/raft-dynatune/internal/timeouts"
)

// A Watcher keeps raft's HeartbeatTimeout and ElectionTimeout tuned. It stops
// when raft shuts down or the [Transport] is closed.
type Watcher struct {
	raft *raft.Raft
	conf *raft.Config // as at the start; only read
	// succession says that raft's timer is only a backstop, and preVote that it
	// cannot raise the term by itself.
	succession, preVote bool
	guard               *guard.Guard
	office              *office.Office
	drainer             *drain.Drainer
	log                 hclog.Logger
	leaders             *forward.Tracker
	reader              *reads.Reader

	warned  bool // of rare heartbeats; the control loop's alone
	reloads atomic.Uint64

	mu         sync.Mutex    // held across reloads, which never block
	configured timeouts.Pair // the host's
	applied    timeouts.Pair // raft's, when last seen
	term       uint64        // for which applied was chosen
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
	conf := t.cfg.Raft
	_, preVote := t.inner.(raft.WithPreVote)
	w := &Watcher{
		raft: r, conf: conf, succession: !t.cfg.DisableSuccession, preVote: preVote && !conf.PreVoteDisabled,
		guard: t.guard, office: t.office, drainer: t.drainer, log: t.log, reader: t.reader, leaders: &t.leaders,
	}
	w.applied = timeouts.Of(r.ReloadableConfig())
	w.configured = timeouts.Pair{Heartbeat: conf.HeartbeatTimeout, Election: conf.ElectionTimeout}.Adopt(w.applied)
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
	w.notice(w.raft.ReloadableConfig())
	next := w.configured.Overlay(timeouts.Of(rc))
	if err := w.raft.ReloadConfig(next.Into(rc)); err != nil {
		return err
	}
	w.configure(next)
	w.applied = next
	return nil
}

// ReloadableConfig is [raft.Raft.ReloadableConfig] with the configured
// time-outs in place of the tuned ones.
func (w *Watcher) ReloadableConfig() raft.ReloadableConfig {
	w.mu.Lock()
	defer w.mu.Unlock()
	rc := w.raft.ReloadableConfig()
	w.notice(rc)
	return w.configured.Into(rc)
}

// Restore is [raft.Raft.Restore], with [Config.StallTimeout] suspended. Raft's
// main loop is busy for the whole of a restore, which from outside looks the
// same as a hung disk.
func (w *Watcher) Restore(meta *raft.SnapshotMeta, reader io.Reader, timeout time.Duration) error {
	w.office.Restores.Add(1)
	defer w.office.Restores.Add(-1)
	return w.raft.Restore(meta, reader, timeout)
}

// notice adopts time-outs that the host has set directly. The lock is held.
func (w *Watcher) notice(rc raft.ReloadableConfig) {
	seen := timeouts.Of(rc)
	if seen != w.applied {
		w.configure(w.configured.Adopt(seen))
		w.applied = seen
	}
}

func (w *Watcher) configure(next timeouts.Pair) {
	w.configured = next
	w.guard.SetTimeouts(next)
}

// stale reports whether raft's time-outs were tuned for another leader.
func (w *Watcher) stale(term uint64) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.term != term
}

// retune gives raft the time-outs that suit the path from the leader. While a
// rival stands they are the configured ones: a slow disk can delay its vote
// request past the tuned time-out, and this node would then split the vote.
func (w *Watcher) retune(status heartbeat.Status, on, rivalStands bool) {
	var want time.Duration // the configured values
	// Without pre-vote, a follower whose timer fires raises the term. A quicker
	// backstop is not worth that.
	worthTuning := w.preVote || !w.succession
	// A sole voter's timer elects it at once, so its leader gets the configured time to step down.
	servers := w.guard.View().Servers
	sole := raftfacts.Voters(servers) == 1 && raftfacts.HasVote(servers, w.guard.ID())
	settled := status.Armed && !rivalStands && !sole && w.raft.State() == raft.Follower
	if worthTuning && settled {
		want = timeouts.ForFollower(status.Params, max(status.Allowances.Pause, status.Allowances.Freeze), w.conf.LeaderLeaseTimeout, w.succession)
	}
	leads := w.raft.State() == raft.Leader && on
	if leads {
		want = timeouts.ForLeader(w.guard.View().Timeouts.Heartbeat, w.conf)
	}
	if leads && want > 0 && !w.warned {
		w.warned = true
		w.log.Warn("an idle leader would lose its lease between two of raft's heartbeats, so they are sent more often; "+
			"raise LeaderLeaseTimeout, or lower HeartbeatTimeout or CommitTimeout",
			"LeaderLeaseTimeout", w.conf.LeaderLeaseTimeout, "HeartbeatTimeout", w.guard.View().Timeouts.Heartbeat, "CommitTimeout", w.conf.CommitTimeout)
	}
	w.reload(status.Term, want, leads)
}

func (w *Watcher) untune() { w.reload(0, 0, false) }

func (w *Watcher) reload(term uint64, want time.Duration, leads bool) {
	silence := time.Since(w.raft.LastContact())
	w.mu.Lock()
	w.term = term
	// From this read to the write below nothing may wait or take long.
	rc := w.raft.ReloadableConfig()
	w.notice(rc)
	next := w.configured.Tuned(w.applied, want)
	if leads {
		next.Election = w.configured.Election // the deadline of a transfer
	}
	// A lower time-out makes raft look for silence at once.
	lowers := want > 0 && next.Heartbeat < w.applied.Heartbeat
	wouldFire := lowers && !leads && silence > next.Heartbeat/2
	if next == w.applied || wouldFire {
		w.mu.Unlock()
		return
	}
	err := w.raft.ReloadConfig(next.Into(rc))
	if err == nil {
		w.applied = next
		w.reloads.Add(1)
	}
	w.mu.Unlock()
	if err != nil {
		w.log.Error("raft rejected the tuned time-outs", "error", err)
	}
}
