package office

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

const (
	// The target of a transfer is looked at this often, and is lost once its answers are overdue by targetGrace.
	targetCheck, targetGrace = 25 * time.Millisecond, 150 * time.Millisecond
	// A target that may have just started gets waiverWait and waiverTrips round trips to answer the waiver, within
	// the transfer's time over waiverDivisor. One that is nearer than nearTarget is always asked, since that costs so little.
	waiverWait, waiverTrips, waiverDivisor = 100 * time.Millisecond, 8, 4
	nearTarget                             = 10 * time.Millisecond
)

// Transfer implements [guard.Steward]. It gives up the lease first, so that promises hold up no vote.
func (g *Reign) Transfer(to raft.ServerID, send func() error) error {
	if !g.Over() && !g.waive(to) {
		return errResigned // a late TimeoutNow would depose the next leader
	}
	err := send()
	if err != nil {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.target = nil
	}
	return err
}

// waive gives up the lease, and reports false if the reign has ended meanwhile.
//
// A target that has just started has assumed a long promise. To be free of that, it must get a heartbeat that
// claims the lease, and then one with the waiver, before the TimeoutNow takes it to the next term.
func (g *Reign) waive(id raft.ServerID) bool {
	v, target := g.office.g.View(), g.peer(id)
	g.mu.Lock()
	defer g.mu.Unlock()
	f, now := g.followers[id], time.Now()
	var limit time.Time
	answers := false
	if hears := v.On && f != nil && target.Session != 0; hears && (!target.Armed || !f.udpFresh(now) || f.rtt < nearTarget) {
		limit = now.Add(min(waiverWait+waiverTrips*f.rtt, v.Timeouts.Election/waiverDivisor))
		answers = g.awaitAck(f, limit)
	}
	if g.Over() {
		return false
	}
	g.transferEnd = time.Now().Add(v.Timeouts.Election)
	g.layer.Waive()
	if answers {
		g.awaitAck(f, limit)
	}
	g.target = f
	wake.Poke(g.transferBegun)
	return !g.Over()
}

// awaitAck sends a heartbeat, and reports whether that or a later one is answered in time. It gives up the lock while it waits.
func (g *Reign) awaitAck(f *follower, limit time.Time) bool {
	mark := g.layer.Mark()
	g.layer.Ping(string(f.server.ID))
	for f.ack.Mark < mark && !g.Over() && time.Now().Before(limit) {
		news := f.news.Wait()
		g.mu.Unlock()
		select {
		case <-news:
		case <-g.Context.Done():
		case <-wake.At(limit):
		}
		g.mu.Lock()
	}
	return f.ack.Mark > mark
}

// HandOver begins a transfer, and returns a channel for its outcome.
func (g *Reign) HandOver(to raft.Server) <-chan error {
	outcome := make(chan error, 1)
	g.layer.Yield()
	g.transferring.Store(true)
	// Raft may never answer once it shuts down, so nothing waits for this.
	go func() {
		defer g.transferring.Store(false)
		err := g.office.g.View().Raft.LeadershipTransferToServer(to.ID, to.Address).Error()
		if err != nil && !g.Over() && !raftfacts.TransferNotBegun(err) {
			g.office.Log.Warn("the handover has failed", "to", to.ID, "error", err)
		}
		outcome <- err
	}()
	return outcome
}
