package office

import (
	"cmp"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

const (
	// A transfer that fails has refused writes for a while. So the next one waits for this
	// many HeartbeatTimeouts, and each after it twice as long, up to mostRetryTimeouts.
	firstRetryTimeouts, mostRetryTimeouts = 2, 720
)

// The steward hands a reign over to an heir, by raft's own transfer, which loses nothing if
// it fails. It does so if raft cannot commit because it sends a follower nothing, as when its
// snapshot is unreadable, and if the layer finds another voter clearly better.
type steward struct {
	committed uint64
	advanced  time.Time // when the commit index was last seen to move, or to have nothing to wait for
	retries   int       // in HeartbeatTimeouts
	next      time.Time
	busy      atomic.Bool

	rebalanced time.Time // when the latest transfer to a better voter began
}

// Tend does a leader's chores. One goroutine calls it, several times a second.
func (g *Reign) Tend(now time.Time) {
	g.claim()
	wake.Poke(g.kicked) // the plugin may have been switched on
	if voters, known := g.FailureTolerance(); known {
		g.layer.SetFailureTolerance(voters)
	}
	if v := g.office.g.View(); v.On && !g.Over() {
		g.handOverIfCalledFor(v.Raft.Progress(), v.Timeouts.Heartbeat, now)
	}
}

func (g *Reign) handOverIfCalledFor(p raftfacts.Progress, timeout time.Duration, now time.Time) {
	waits := p.Committed == g.committed && p.Committed < p.Stored && !g.advanced.IsZero()
	if !waits || g.office.Restores.Load() > 0 { // no other server has the snapshot that a restore makes
		g.committed, g.advanced = p.Committed, now
	}
	limit := cmp.Or(g.office.StallTimeout, timeout)
	stuck := limit > 0 && now.Sub(g.advanced) > limit && g.neglects(p.Stored, limit, now)
	if g.busy.Load() || now.Before(g.next) {
		return
	}
	for _, heir := range g.layer.Heirs() {
		server, ok := g.caughtUp(raft.ServerID(heir.ID), p)
		switch {
		case ok && stuck:
			g.office.Log.Error("handing over leadership, since nothing commits and raft sends a follower nothing; check the snapshots and the log store", "term", g.Number(), "to", heir.ID)
		case ok && heir.Better:
			g.rebalanced = now
			g.office.Log.Info("handing over leadership to a server that is clearly better", "term", g.Number(), "to", heir.ID)
		default:
			continue
		}
		g.retries = min(max(2*g.retries, firstRetryTimeouts), mostRetryTimeouts)
		g.next = now.Add(time.Duration(g.retries) * timeout)
		g.handOver(server)
		return
	}
}

// handOver begins a transfer, and returns a channel for its outcome.
func (g *Reign) handOver(to raft.Server) <-chan error {
	outcome := make(chan error, 1)
	g.layer.Yield()
	g.busy.Store(true)
	// Raft may never answer once it shuts down, so nothing waits for this.
	go func() {
		defer g.busy.Store(false)
		err := g.office.g.View().Raft.LeadershipTransferToServer(to.ID, to.Address).Error()
		if err != nil && !g.Over() && !raftfacts.TransferNotBegun(err) {
			g.office.Log.Warn("the handover has failed", "to", to.ID, "error", err)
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
	return neglected > 0 && neglected+served >= g.needed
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
	return f.server, f.stored.Term == g.Number() && gaining && !f.behind(now)
}

// HandOver begins a transfer of leadership. The channel receives its outcome.
func (o *Office) HandOver(to raft.Server) <-chan error {
	if g := o.Reign(); g != nil {
		return g.handOver(to)
	}
	outcome := make(chan error, 1) // raft has won, and the reign has yet to begin
	outcome <- raft.ErrNotLeader
	return outcome
}
