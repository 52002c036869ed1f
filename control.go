package dynatune

import (
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// choreInterval paces what raft does not announce: a change of membership on a
// follower, and a direct call of ReloadConfig.
const choreInterval = 200 * time.Millisecond

// A snapshot is the Transport's changing state at one moment.
type snapshot struct {
	raft    *raft.Raft // nil until Watch
	watcher *Watcher
	reign   *reign
	servers []raft.Server
	mode    Mode
}

func (t *Transport) current() snapshot {
	t.mu.RLock()
	defer t.mu.RUnlock()
	s := snapshot{watcher: t.watcher, reign: t.reign, servers: t.servers, mode: t.mode}
	if t.watcher != nil {
		s.raft = t.watcher.raft
	}
	return s
}

func (t *Transport) reignOf(term uint64) *reign {
	if g := t.current().reign; g != nil && g.term == term {
		return g
	}
	return nil
}

func (t *Transport) onAck(ack heartbeat.Ack) {
	if g := t.current().reign; g != nil {
		g.acked(ack)
	}
}

// SetMode switches the plugin on, off, or to observing, on this node and while
// it runs. Any mix of modes in a group is safe.
func (t *Transport) SetMode(mode Mode) error {
	if err := mode.validate(); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.wanted = mode
	t.applyMode()
	return nil
}

// applyMode puts the wanted mode in force, if it can be. The lock is held.
func (t *Transport) applyMode() {
	mode := t.wanted
	if t.watcher == nil || t.noUDP != nil || t.unfit != nil {
		mode = ModeOff
	}
	if mode == t.mode {
		return
	}
	if mode == ModeOn {
		// The leader has counted this node's answers so far as a stock node's.
		t.layer.AssumePromise()
		if t.reign != nil {
			t.reign.guard()
		}
	}
	t.mode = mode
	t.layer.SetMode(modes[mode].layer)
	wake.Poke(t.changed)
}

// attach starts the plugin's work for w's raft.
func (t *Transport) attach(w *Watcher) error {
	t.mu.Lock()
	switch {
	case t.watcher != nil:
		t.mu.Unlock()
		return configError("this Transport is watched already; call Watch once")
	case t.ctx.Err() != nil:
		t.mu.Unlock()
		return errClosed
	}
	t.watcher = w
	t.applyMode()
	t.mu.Unlock()

	// Raft calls a filter in the very step that changes its state, before it
	// acts in the new one. A channel would tell us too late, or drop the news.
	observer := raft.NewObserver(nil, false, func(o *raft.Observation) bool {
		switch state := o.Data.(type) {
		case raft.RaftState:
			if state == raft.Shutdown {
				t.stop()
			}
			t.syncRole(w.raft)
		case raft.PeerObservation:
			t.syncServers(w.raft)
		}
		return false
	})
	w.raft.RegisterObserver(observer)
	t.syncServers(w.raft)
	if w.raft.State() == raft.Shutdown {
		t.stop()
	}
	t.spawn(t.monitor.run)
	if !t.spawn(func() { t.control(w); w.raft.DeregisterObserver(observer) }) {
		w.raft.DeregisterObserver(observer)
		return errClosed
	}
	return nil
}

// syncRole begins or ends a reign, to match raft's state. It runs on raft's main
// loop, on the control loop, or inside the host's call of Shutdown.
func (t *Transport) syncRole(r *raft.Raft) {
	t.syncServers(r)
	var header raft.RPCHeader
	leads := r.State() == raft.Leader
	if leads {
		header = t.leaderHeader()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	defer wake.Poke(t.changed)
	term, state := r.CurrentTerm(), r.State()
	leads = leads && state == raft.Leader && term == r.CurrentTerm()
	if g := t.reign; g != nil && (state != raft.Leader || g.term != term) {
		g.end(nil, state == raft.Follower && !t.inbox.electing())
	}
	if state == raft.Candidate {
		t.layer.Reset()
	}
	if leads && (t.reign == nil || t.reign.term != term) && t.ctx.Err() == nil {
		t.reign = newReign(t, term, header)
	}
}

// syncServers adopts raft's latest membership.
func (t *Transport) syncServers(r *raft.Raft) {
	if slices.Equal(t.current().servers, r.GetConfiguration().Configuration().Servers) {
		return
	}
	t.mu.Lock()
	// Read again under the lock, so that an older list never replaces a newer.
	t.servers = r.GetConfiguration().Configuration().Servers
	peers := make([]heartbeat.Peer, len(t.servers))
	for i, s := range t.servers {
		peers[i] = heartbeat.Peer{ID: string(s.ID), Addr: string(s.Address), NonVoter: s.Suffrage != raft.Voter}
	}
	err := t.layer.SetPeers(peers)
	news := err != nil && t.unfit == nil
	t.unfit = err
	t.applyMode()
	if t.reign != nil {
		t.reign.setServers(t.servers)
	}
	t.mu.Unlock()
	if news {
		t.log.Warn("running as stock raft, since the group is beyond the plugin's limits", "error", err)
	}
}

// control is the one goroutine that stands for election and reloads raft's
// time-outs, so that neither races itself.
func (t *Transport) control(w *Watcher) {
	defer w.restoreConfigured()
	t.syncRole(w.raft)
	timer := time.NewTimer(0)
	defer timer.Stop()
	var chores time.Time
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-timer.C:
		case <-t.changed:
			chores = time.Time{}
		case <-t.layer.Changed():
		}
		t.syncServers(w.raft)
		t.layer.Advance(w.raft.CurrentTerm())
		next := t.successor.step(w)

		now := time.Now()
		if t.successor.rivalStands || w.stale(t.layer.Suspicion()) || !now.Before(chores) {
			status := t.layer.Status()
			if g := t.current().reign; g != nil {
				g.claim()
			}
			w.retune(status, t.successor.rivalStands)
			t.warmer.tend(status, now)
			chores = now.Add(choreInterval)
		}
		if next.IsZero() || next.After(chores) {
			next = chores
		}
		timer.Reset(time.Until(next))
	}
}
