package leader

import (
	"cmp"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

const (
	// A transfer that fails has refused writes for a while. So the next one waits for this
	// many HeartbeatTimeouts, and each after it twice as long, up to mostRetryTimeouts.
	firstRetryTimeouts, mostRetryTimeouts = 2, 720
	// The target of a transfer is looked at this often, and is lost once its answers are overdue by targetGrace.
	targetCheck, targetGrace = 25 * time.Millisecond, 150 * time.Millisecond
	// A target that may have just started gets waiverWait and waiverTrips round trips to answer the waiver, within
	// the transfer's time over waiverDivisor. One that is nearer than nearTarget is always asked, since that costs so little.
	waiverWait, waiverTrips, waiverDivisor = 100 * time.Millisecond, 8, 4
	nearTarget                             = 10 * time.Millisecond
)

// A Steward hands one reign over to an heir, by raft's own transfer, which loses nothing if
// it fails. It does so if raft cannot commit because it sends a follower nothing, as when its
// snapshot is unreadable, and if the layer finds another voter clearly better.
type Steward struct {
	Reign *Reign
	// Limit is how long nothing may commit: 0 for HeartbeatTimeout, negative for ever.
	Limit time.Duration
	Raft  *raftfacts.Raft
	// Restoring is the [Watchdog]'s. No other server has the snapshot that a restore makes.
	Restoring func() bool
	Log       hclog.Logger

	committed uint64
	advanced  time.Time // when the commit index was last seen to move, or to have nothing to wait for
	retries   int       // in HeartbeatTimeouts
	next      time.Time
	busy      atomic.Bool

	rebalanced time.Time // when the latest transfer to a better voter began
}

// Tend begins a transfer if one is called for. One goroutine calls it, several times a second.
func (s *Steward) Tend(now time.Time) {
	g, p := s.Reign, s.Raft.Progress()
	if p.Committed != s.committed || p.Committed >= p.Stored || s.advanced.IsZero() || s.Restoring() {
		s.committed, s.advanced = p.Committed, now
	}
	timeout := g.cfg.Timeouts().Heartbeat
	limit := cmp.Or(s.Limit, timeout)
	stuck := limit > 0 && now.Sub(s.advanced) > limit && g.neglects(p.Stored, limit, now)
	if !stuck && !g.cfg.Weighs || g.Over() || s.busy.Load() || now.Before(s.next) {
		return
	}
	for _, heir := range g.cfg.Layer.Heirs() {
		server, ok := g.caughtUp(raft.ServerID(heir.ID), p)
		if !ok || !stuck && !heir.Better {
			continue
		}
		if stuck {
			s.Log.Error("handing over leadership, since nothing commits and raft sends a follower nothing; check the snapshots and the log store", "term", g.Term(), "to", heir.ID)
		} else {
			s.rebalanced = now
			s.Log.Info("handing over leadership to a server that is clearly better", "term", g.Term(), "to", heir.ID)
		}
		s.retries = min(max(2*s.retries, firstRetryTimeouts), mostRetryTimeouts)
		s.next = now.Add(time.Duration(s.retries) * timeout)
		s.HandOver(server)
		return
	}
}

// HandOver begins a transfer, and returns a channel for its outcome. Any goroutine may call it.
func (s *Steward) HandOver(to raft.Server) <-chan error {
	outcome := make(chan error, 1)
	s.Reign.cfg.Layer.Yield()
	s.busy.Store(true)
	// Raft may never answer once it shuts down, so nothing waits for this.
	go func() {
		defer s.busy.Store(false)
		err := s.Raft.LeadershipTransferToServer(to.ID, to.Address).Error()
		if err != nil && !s.Reign.Over() && !raftfacts.TransferNotBegun(err) {
			s.Log.Warn("the handover has failed", "to", to.ID, "error", err)
		}
		outcome <- err
	}()
	return outcome
}

// neglects reports whether a quorum is in touch and stores what it is sent, and raft sends one of them nothing
// although it lacks some of the entries up to last.
func (g *Reign) neglects(last uint64, limit time.Duration, now time.Time) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	neglected := g.count(func(f *follower) bool { return f.innerWorks(now) && f.starved(last, limit, now) })
	served := g.count(func(f *follower) bool {
		return f.innerWorks(now) && f.owedSince.IsZero() && !f.starved(last, limit, now)
	})
	return neglected > 0 && neglected+served >= g.gate.promises.Needed()
}

// starved reports whether the follower lacks some of the entries up to last, and raft has sent it nothing for so long.
func (f *follower) starved(last uint64, limit time.Duration, now time.Time) bool {
	return f.stored.Index < last && f.flow.neglected(limit, now)
}

// caughtUp returns a follower if it has nearly all that is committed, so that a transfer would not have to wait for it.
func (g *Reign) caughtUp(id raft.ServerID, p raftfacts.Progress) (raft.Server, bool) {
	const batches = 4 * 64 // of raft's default size
	g.mu.Lock()
	defer g.mu.Unlock()
	f := g.followers[id]
	if f == nil {
		return raft.Server{}, false
	}
	now := time.Now()
	gaining := f.stored.Index+batches >= p.Committed && !f.starved(p.Stored, f.lease, now) // raft spins on a target that it cannot feed
	return f.server, f.stored.Term == g.Term() && gaining && !f.behind(now)
}

// waive gives up the lease for a transfer, and reports false if the reign has ended meanwhile. The lock is held,
// and is given up during the waits.
//
// A target that has just started has assumed a long promise. To be free of that, it must get a heartbeat that
// claims the lease, and then one with the waiver, before the TimeoutNow takes it to the next term.
func (g *Reign) waive(target heartbeat.PeerStatus, election time.Duration) bool {
	f := g.followers[raft.ServerID(target.ID)]
	asks := f != nil && target.Session != 0 && (!target.Armed || !f.udpFresh(time.Now()) || f.rtt < nearTarget)
	var limit <-chan time.Time
	if asks {
		limit = time.After(min(waiverWait+waiverTrips*f.rtt, election/waiverDivisor))
	}
	answers := asks && g.awaitAck(f, limit)
	if g.Over() {
		return false
	}
	g.transferEnd = time.Now().Add(election) // or Claim could bring the lease back
	if g.cfg.Layer.Waive(); answers {
		g.awaitAck(f, limit)
	}
	return !g.Over()
}

// awaitAck sends a heartbeat, and reports whether that or a later one is answered in time. The lock is as for waive.
func (g *Reign) awaitAck(f *follower, limit <-chan time.Time) bool {
	mark := g.cfg.Layer.Mark()
	g.cfg.Layer.Ping(string(f.server.ID))
	for waits := true; waits && f.ack.Mark < mark; {
		news := f.news.Wait()
		g.mu.Unlock()
		select {
		case <-news:
		case <-g.ctx.Done():
			waits = false
		case <-limit:
			waits = false
		}
		g.mu.Lock()
	}
	return f.ack.Mark > mark
}

// watchTarget gives up the term if the target of a transfer falls silent before it has asked for
// votes. Raft would refuse writes until its ElectionTimeout. Its timers would take longer still to
// elect another leader, so a quorum must be able to take part in succession.
func (g *Reign) watchTarget(id raft.ServerID, began time.Time) {
	for {
		select {
		case <-g.ctx.Done():
			return
		case <-time.After(targetCheck):
		}
		on := g.cfg.On()
		g.mu.Lock()
		now, f := time.Now(), g.followers[id]
		over := !on || f == nil || now.After(g.transferEnd) || !g.transferFailed.Before(began)
		lost := !over && !f.overdue.IsZero() && now.Sub(f.overdue) > targetGrace && now.Sub(f.innerHeard) > targetGrace+2*f.rtt
		lost = lost && g.count(func(f *follower) bool { return f.udpFresh(now) }) >= g.gate.promises.Needed()
		if lost {
			g.transferEnd = began
		}
		g.mu.Unlock()
		if lost {
			g.End(errResigned, true)
		}
		if over || lost {
			return
		}
	}
}
