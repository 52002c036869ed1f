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
	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// choreInterval paces what raft does not announce: a change of membership on a
// follower, and a direct call of ReloadConfig.
// A server with no configuration looks more often, since a bootstrap waits for that.
const choreInterval, bootstrapInterval = 200 * time.Millisecond, 50 * time.Millisecond

// state decides which mode is in force. Only this file changes it.
type state struct {
	watcher *Watcher // nil until Watch
	wanted  Mode     // by the operator
	mode    Mode     // in force
	unfit   error    // why this group is beyond the plugin's limits, if it is
	alien   error    // how raft differs from what the plugin relies on, if it does
	blamed  error    // why the backstop keeps the plugin off, if it does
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
	t.change(func(s *state) { s.wanted = mode })
	return nil
}

// impossible returns why the plugin cannot run, if it cannot.
func (t *Transport) impossible(s state) error { return cmp.Or(t.unsent, s.unfit, s.alien, s.blamed) }

// change edits the state, and puts the wanted mode in force if it can be.
func (t *Transport) change(edit func(*state)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := &t.state
	edit(s)
	mode := s.wanted
	if s.watcher == nil || t.impossible(*s) != nil {
		mode = ModeOff
	}
	if mode != s.mode {
		s.mode = mode
		t.guard.SetOn(mode == ModeOn)
		t.layer.SetMode(modes[mode].layer)
		t.link.Shut.Store(mode == ModeOff)
	}
}

// attach starts the plugin's work for w's raft.
func (t *Transport) attach(w *Watcher) (err error) {
	t.change(func(s *state) {
		switch {
		case s.watcher != nil:
			err = configError("this Transport is watched already; call Watch once")
		case t.work.Stopped():
			err = guard.ErrClosed
		default:
			s.watcher = w
			t.guard.SetTimeouts(t.guard.View().Timeouts.Adopt(w.applied))
			t.guard.Attach(raftfacts.NewRaft(w.raft, t.falsify))
		}
	})
	if err != nil {
		return err
	}

	// Raft calls a filter in the very step that changes its state, before it
	// acts in the new one. A channel would tell us too late, or drop the news. The observer
	// stays for good: removing it would wait for the host's filters, which may be waiting in Close.
	w.raft.RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
		switch state := o.Data.(type) {
		case raft.RaftState:
			if state == raft.Shutdown {
				t.guard.Stop()
			}
			t.guard.Sync()
			if state == raft.Candidate {
				t.layer.Reset()
			}
		case raft.PeerObservation:
			t.guard.SyncServers()
		case raft.LeaderObservation:
			t.reader.LeaderChanged()
			t.leaders.Update(t.leaderNews)
		}
		return false
	}))
	t.syncServers()
	if w.raft.State() == raft.Shutdown {
		t.guard.Stop()
	}
	t.work.Go(t.report)
	if !t.work.Go(func() { t.control(w) }) {
		return guard.ErrClosed
	}
	return nil
}

// syncServers adopts raft's latest membership, and keeps the plugin off while that is beyond its limits.
func (t *Transport) syncServers() {
	t.guard.SyncServers()
	unfit := t.link.Unfit()
	if (unfit == nil) == (t.current().unfit == nil) {
		return
	}
	t.change(func(s *state) { s.unfit = unfit })
	if unfit != nil {
		t.log.Warn("running as stock raft, since the group is beyond the plugin's limits", "error", unfit)
	}
}

// removed reports whether the group has members, and this server is not among them.
func (t *Transport) removed(servers []raft.Server) bool {
	_, member := raftfacts.Find(servers, t.guard.ID())
	return !member && len(servers) > 0
}

// standDown switches the plugin off for good, since raft is not as it assumes.
func (t *Transport) standDown(reason error) {
	if t.current().alien == nil {
		t.change(func(s *state) { s.alien = reason })
		t.log.Warn("running as stock raft", "reason", reason)
	}
}

// meet sees to keys for the peers that this node exchanges datagrams with.
func (t *Transport) meet(v *guard.View, status heartbeat.Status) {
	_, leader := v.Raft.LeaderWithID()
	voter, leads := raftfacts.HasVote(v.Servers, t.guard.ID()), v.Raft.State() == raft.Leader
	// A follower that hears its leader on UDP takes a peer that falls silent to be down. A peer that UDP does not reach calls first.
	settled := !leads && slices.ContainsFunc(status.Peers, func(p heartbeat.PeerStatus) bool { return p.ID == string(leader) && !p.Carried })
	for _, peer := range status.Peers {
		if leads || peer.ID == string(leader) || voter && !peer.NonVoter {
			t.link.Meet(peer.ID, peer.Reachable, !settled || peer.Session == 0)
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
	defer w.retune(heartbeat.Status{}, false) // raft gets its configured time-outs back
	defer t.leaders.Update(t.leaderNews)
	t.guard.Sync()
	t.guard.View().Raft.CheckStats()
	t.guard.Recall()
	if t.cfg.DisableEarlyElection {
		t.office.Bar(time.Now().Add(t.cfg.Raft.HeartbeatTimeout))
	}
	t.layer.Start(w.raft.CurrentTerm(), !t.cfg.DisableEarlyElection && !t.cfg.DisableSuccession)
	timer := time.NewTimer(0)
	defer timer.Stop()
	var chores time.Time
	var term uint64 // at the last chores
	for {
		select {
		case <-t.work.Done():
			return
		case <-timer.C:
		case <-t.guard.Changed:
			chores = time.Time{}
		case <-t.layer.Changed():
		case reason := <-t.falsified:
			t.standDown(reason)
		}
		t.cpu.AwaitSimulatedResume()
		t.syncServers()
		t.layer.Advance(w.raft.CurrentTerm())
		t.leaders.Update(t.leaderNews)
		next := t.office.Step()
		t.noteLeader()

		now, line := time.Now(), t.layer.Suspicion()
		if line.Term != term || !now.Before(chores) {
			chores, term = t.doChores(line, now), line.Term
		}
		if next.IsZero() || next.After(chores) {
			next = chores
		}
		timer.Reset(time.Until(next))
	}
}

// doChores returns when it should run again.
func (t *Transport) doChores(line heartbeat.Suspicion, now time.Time) time.Time {
	s, v, status := t.current(), t.guard.View(), t.layer.Status()
	if g := t.office.Reign(); g != nil {
		g.Tend()
	}
	if s.mode != ModeOff {
		t.meet(v, status)
	}
	s.watcher.retune(status, v.On)
	t.link.Tend(status.Peers, t.warmTerm(s, line))
	t.link.Release(v.Raft.Transferring(), v.Timeouts.Election)
	t.office.Assess(t.link.Reaches(status.Peers, line.Leader, line.Quorum), now)
	t.tendBackstop(s, v, now)
	t.journal.Count(now, t.link.Silent(), raftfacts.Voters(v.Servers))
	if len(v.Servers) == 0 {
		return now.Add(bootstrapInterval)
	}
	return now.Add(choreInterval)
}

var errBlamed = errors.New("the backstop has switched the plugin off, since a quorum answered and still nothing committed")

// tendBackstop switches the plugin off while it may be why nothing commits, and on again after.
func (t *Transport) tendBackstop(s state, v *guard.View, now time.Time) {
	if s.mode != ModeOn && s.blamed == nil {
		return
	}
	_, leader := v.Raft.LeaderWithID()
	term := v.Raft.CurrentTerm()
	engaged := t.office.Backstop.Step(now, backstop.View{
		Self: t.cfg.Raft.LocalID, Servers: v.Servers, Term: term, Led: leader != "",
		Committed: v.Raft.CommitIndex(), Timeout: v.Timeouts.Election,
		// A leader's first act is to store an entry.
		Able: func() bool { return t.guard.Idle() && (v.Term == nil || v.Raft.LastLog().Term >= v.Term.Number()) },
	})
	if engaged == (s.blamed != nil) {
		return
	}
	var blamed error
	if engaged {
		blamed = errBlamed
		t.log.Warn("backstop: running as stock raft, since a quorum has answered for several election time-outs and nothing has committed; "+
			"this may be a fault in the plugin, so please report it", "term", term)
		t.journal.Record(Event{Kind: event.BackstopEngaged})
	} else {
		t.log.Info("a leader has been steady, so the plugin is no longer kept off", "leader", leader, "term", term)
		t.journal.Record(Event{Kind: event.BackstopReleased})
	}
	t.change(func(s *state) { s.blamed = blamed })
}
