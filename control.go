package dynatune

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/backstop"
	"github.com/raftdynatune/raft-dynatune/internal/leader"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// choreInterval paces what raft does not announce: a change of membership on a
// follower, and a direct call of ReloadConfig.
// A server with no configuration looks more often, since a bootstrap waits for that.
const choreInterval, bootstrapInterval = 200 * time.Millisecond, 50 * time.Millisecond

// state is all of a Transport that changes. Only this file changes it.
type state struct {
	watcher *Watcher        // nil until Watch
	raft    *raftfacts.Raft // likewise
	reign   *leader.Reign   // the latest term that this node has led
	steward *leader.Steward // of that reign
	servers []raft.Server
	wanted  Mode  // by the operator
	mode    Mode  // in force
	unfit   error // why this group is beyond the plugin's limits, if it is
	alien   error // how raft differs from what the plugin relies on, if it does
	blamed  error // why the backstop keeps the plugin off, if it does
}

func (t *Transport) current() state {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.state
}

// SetMode switches the plugin on, off, or to observing, on this node and while
// it runs. Any mix of modes in a group is safe.
func (t *Transport) SetMode(mode Mode) error {
	if err := mode.validate(); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.state.wanted = mode
	t.applyMode()
	return nil
}

// impossible returns why the plugin cannot run, if it cannot.
func (t *Transport) impossible(s state) error { return cmp.Or(t.unsent, s.unfit, s.alien, s.blamed) }

// applyMode puts the wanted mode in force, if it can be. The lock is held.
func (t *Transport) applyMode() {
	s := &t.state
	mode := s.wanted
	if s.watcher == nil || t.impossible(*s) != nil {
		mode = ModeOff
	}
	if mode == s.mode {
		return
	}
	if mode == ModeOn {
		// The leader has counted this node's answers so far on the strength of raft's loyalty.
		t.layer.AssumePromise()
		t.layer.AssumePromiseFor(s.raft.ReloadableConfig().HeartbeatTimeout - time.Since(s.raft.LastContact()))
		if s.reign != nil {
			s.reign.Guard()
		}
	}
	s.mode = mode
	t.layer.SetMode(modes[mode].layer)
	wake.Poke(t.changed)
}

// attach starts the plugin's work for w's raft.
func (t *Transport) attach(w *Watcher) error {
	t.mu.Lock()
	switch {
	case t.state.watcher != nil:
		t.mu.Unlock()
		return configError("this Transport is watched already; call Watch once")
	case t.work.Stopped():
		t.mu.Unlock()
		return raftfacts.ErrClosed
	}
	t.state.watcher, t.state.raft = w, raftfacts.NewRaft(w.raft, t.falsify)
	t.inbox.Attach(t.state.raft)
	t.reader.Attach(t.state.raft)
	t.applyMode()
	t.mu.Unlock()

	// Raft calls a filter in the very step that changes its state, before it
	// acts in the new one. A channel would tell us too late, or drop the news. The observer
	// stays for good: removing it would wait for the host's filters, which may be waiting in Close.
	observer := raft.NewObserver(nil, false, func(o *raft.Observation) bool {
		switch state := o.Data.(type) {
		case raft.RaftState:
			if state == raft.Shutdown {
				t.stop()
			}
			t.syncRole()
		case raft.PeerObservation:
			t.syncServers()
		case raft.LeaderObservation:
			t.reader.LeaderChanged()
		}
		return false
	})
	w.raft.RegisterObserver(observer)
	t.syncServers()
	if w.raft.State() == raft.Shutdown {
		t.stop()
	}
	t.work.Go(t.report)
	if !t.work.Go(func() { t.control(w) }) {
		return raftfacts.ErrClosed
	}
	return nil
}

// stop ends the plugin's work without waiting for it.
func (t *Transport) stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if g := t.state.reign; g != nil {
		g.End(raftfacts.ErrClosed, true)
	}
	t.work.Stop()
}

// syncRole begins or ends a reign, to match raft's state. It runs on raft's main
// loop, on the control loop, or inside the host's call of Shutdown.
func (t *Transport) syncRole() {
	t.syncServers()
	r := t.current().raft
	var header raft.RPCHeader
	leads := r.State() == raft.Leader
	if leads {
		header = t.leaderHeader()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	defer wake.Poke(t.changed)
	g, term, role := t.state.reign, r.CurrentTerm(), r.State()
	if g != nil && (role != raft.Leader || g.Term() != term) {
		g.End(nil, role == raft.Follower && !t.inbox.Electing())
	}
	if role == raft.Candidate {
		t.layer.Reset()
	}
	if leads && role == raft.Leader && term == r.CurrentTerm() && (g == nil || g.Term() != term) && !t.work.Stopped() {
		t.state.reign = t.beginReign(term, header)
		t.publish()
	}
}

// syncServers adopts raft's latest membership.
func (t *Transport) syncServers() {
	if s := t.current(); !t.moved.Swap(false) && slices.Equal(s.servers, s.raft.Servers()) {
		return
	}
	t.mu.Lock()
	s := &t.state
	s.servers = s.raft.Servers() // again under the lock, so that an older list never replaces a newer
	t.calls.SetMembers(s.servers)
	peers := make([]heartbeat.Peer, len(s.servers))
	for i, server := range s.servers {
		peers[i] = heartbeat.Peer{ID: string(server.ID), Addr: string(t.calls.Seat(server).Address), NonVoter: server.Suffrage != raft.Voter}
	}
	err := t.layer.SetPeers(peers)
	if err == nil {
		t.courier.SetMembers(slices.DeleteFunc(peers, func(p heartbeat.Peer) bool { return p.ID == string(t.cfg.Raft.LocalID) }))
	}
	news := err != nil && s.unfit == nil
	s.unfit = err
	t.applyMode()
	if s.reign != nil {
		s.reign.SetServers(s.servers)
	}
	t.publish()
	t.mu.Unlock()
	if news {
		t.log.Warn("running as stock raft, since the group is beyond the plugin's limits", "error", err)
	}
}

// standDown switches the plugin off for good, since raft is not as it assumes.
func (t *Transport) standDown(reason error) {
	t.mu.Lock()
	news := t.state.alien == nil
	t.state.alien = cmp.Or(t.state.alien, reason)
	t.applyMode()
	t.mu.Unlock()
	if news {
		t.log.Warn("running as stock raft", "reason", reason)
	}
}

// meet sees to keys for the peers that this node exchanges datagrams with.
func (t *Transport) meet(s state, status heartbeat.Status) {
	self := t.cfg.Raft.LocalID
	_, leader := s.raft.LeaderWithID()
	voter, leads := raftfacts.HasVote(s.servers, self), s.raft.State() == raft.Leader
	// A follower that hears its leader on UDP takes a peer that falls silent to be down. A peer that UDP does not reach calls first.
	settled := !leads && slices.ContainsFunc(status.Peers, func(p heartbeat.PeerStatus) bool { return p.ID == string(leader) && !p.Carried })
	for _, peer := range status.Peers {
		if s.mode != ModeOff && (leads || peer.ID == string(leader) || voter && !peer.NonVoter) {
			t.courier.Meet(peer.ID, peer.Reachable, !settled || peer.Session == 0)
		}
	}
}

// With more voters than warmAllUpTo, only the first warmRanks in line keep connections
// warm, which cost half a megabyte each.
const warmAllUpTo, warmRanks = 9, 3

// warmTerm returns the term for whose end this node keeps connections warm, or 0 if it will not stand.
func (t *Transport) warmTerm(s state, line heartbeat.Suspicion) uint64 {
	near := 2*line.Quorum-1 <= warmAllUpTo || line.Rank < warmRanks
	if s.mode != ModeOn || t.cfg.DisableSuccession || !near || line.Suspected || line.Leader == "" {
		return 0
	}
	return line.Term
}

// control is the one goroutine that stands for election and reloads raft's
// time-outs, so that neither races itself.
func (t *Transport) control(w *Watcher) {
	defer w.untune()
	t.syncRole()
	t.current().raft.CheckStats()
	t.start(t.current().raft)
	timer := time.NewTimer(0)
	defer timer.Stop()
	var chores time.Time
	for {
		select {
		case <-t.work.Done():
			return
		case <-timer.C:
		case <-t.changed:
			chores = time.Time{}
		case <-t.layer.Changed():
		case reason := <-t.falsified:
			t.standDown(reason)
		}
		t.cpu.AwaitSimulatedResume()
		t.syncServers()
		t.layer.Advance(w.raft.CurrentTerm())
		next := t.driver.Step()
		t.noteLeader()

		now, line := time.Now(), t.layer.Suspicion()
		if t.driver.RivalStands() || w.stale(line.Term) || !now.Before(chores) {
			s, status := t.current(), t.layer.Status()
			if s.reign != nil {
				s.reign.Claim()
			}
			if s.reign != nil && s.mode == ModeOn {
				s.steward.Tend(now)
			}
			t.shareTolerance(s)
			t.meet(s, status)
			w.retune(status, s.mode == ModeOn, t.driver.RivalStands())
			t.calls.Tend(status.Peers, t.warmTerm(s, line))
			t.calls.Release(s.raft.Transferring(), w.timeouts().Election)
			t.driver.Assess(t.calls.Reaches(status.Peers, line.Leader, line.Quorum), now)
			t.tendBackstop(s, now)
			t.journal.Count(now, status.Peers)
			if chores = now.Add(choreInterval); len(s.servers) == 0 {
				chores = now.Add(bootstrapInterval)
			}
		}
		if next.IsZero() || next.After(chores) {
			next = chores
		}
		timer.Reset(time.Until(next))
	}
}

var errBlamed = errors.New("the backstop has switched the plugin off, since a quorum answered and still nothing committed")

// tendBackstop switches the plugin off while it may be why nothing commits, and on again after.
func (t *Transport) tendBackstop(s state, now time.Time) {
	if s.mode != ModeOn && s.blamed == nil {
		return
	}
	_, leader := s.raft.LeaderWithID()
	term := s.raft.CurrentTerm()
	engaged := t.backstop.Step(now, backstop.View{
		Self: t.cfg.Raft.LocalID, Servers: s.servers, Term: term, Led: leader != "",
		Committed: s.raft.CommitIndex(), Timeout: s.watcher.timeouts().Election,
		// A leader's first act is to store an entry.
		Able: func() bool { return t.loop.Idle() && (s.reign == nil || s.raft.LastLog().Term >= s.reign.Term()) },
	})
	if engaged == (s.blamed != nil) {
		return
	}
	var blamed error
	if engaged {
		blamed = errBlamed
		t.log.Warn("backstop: running as stock raft, since a quorum has answered for several election time-outs and nothing has committed; "+
			"this may be a fault in the plugin, so please report it", "term", term)
		t.journal.Record(term, Event{Kind: event.BackstopEngaged})
	} else {
		t.log.Info("a leader has been steady, so the plugin is no longer kept off", "leader", leader, "term", term)
		t.journal.Record(term, Event{Kind: event.BackstopReleased})
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.state.blamed = blamed
	t.applyMode()
}
