package dynatune

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

type innerResult struct {
	resp raft.AppendEntriesResponse
	err  error
}

// heartbeat carries one of raft's own heartbeats. A datagram leaves at once; if
// its answer is overdue the heartbeat goes over the inner transport too. The
// first answer to anything sent since the call is returned.
func (g *reign) heartbeat(id raft.ServerID, target raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	udp := g.t.current().mode == ModeOn
	g.mu.Lock()
	f, refusal := g.followers[id], g.refusal
	g.mu.Unlock()
	switch {
	case refusal != nil:
		return refusal
	case f == nil: // raft has just removed it
		return g.t.inner.AppendEntries(id, target, args, resp)
	}

	mark := g.t.layer.Mark()
	if udp {
		g.t.layer.Ping(string(id))
	}
	var inner chan innerResult
	ended, waited := g.ctx.Done(), !udp
	for {
		var overdue <-chan time.Time
		g.mu.Lock()
		now := time.Now()
		if g.refusal != nil {
			defer g.mu.Unlock()
			return g.refusal
		}
		if udp && f.ack.Mark > mark && f.innerWorks(now) {
			*resp = raft.AppendEntriesResponse{Term: f.ack.Term, Success: f.ack.OK}
			g.mu.Unlock()
			return nil
		}
		if inner == nil && udp && !g.over && f.udpServes(now) {
			overdue = time.After(f.overdue.Sub(now))
		} else if wait := f.untilSlot(now); inner == nil && !waited && wait > 0 {
			overdue, waited = time.After(wait), true
		} else if inner == nil {
			inner = make(chan innerResult, 1)
			g.callInner(f, now, inner)
		}
		news := f.news.Wait()
		g.mu.Unlock()

		select {
		case result := <-inner:
			*resp = result.resp
			return result.err
		case <-news:
		case <-overdue:
		case <-ended:
			ended = nil
		case <-g.t.ctx.Done():
			return errClosed
		}
	}
}

// callInner sends a heartbeat over the inner transport, records the outcome, and
// sends it to result unless that is nil. The lock is held.
func (g *reign) callInner(f *follower, sent time.Time, result chan<- innerResult) {
	server, mark := f.server, g.t.layer.Mark()
	f.asked = mark
	f.innerBegan(sent)
	g.t.spawn(func() {
		var r innerResult
		r.err = g.t.inner.AppendEntries(server.ID, server.Address, g.request, &r.resp)
		g.innerAnswered(f, sent, mark, &r)
		if result != nil {
			result <- r
		}
	})
}

func (g *reign) innerAnswered(f *follower, sent time.Time, mark heartbeat.Mark, r *innerResult) {
	promise, timeout, explicit := unpackPromise(r.resp.LastLog)
	// Stock raft assumes as much of a follower that has just answered.
	configured := g.watcher.timeouts().heartbeat
	if !explicit {
		promise, timeout = configured, configured
	}
	g.mu.Lock()
	now := time.Now()
	f.innerEnded(sent, now, r.err == nil)
	var pings []raft.ServerID
	if r.err == nil && r.resp.Success {
		f.promise(sent, heartbeat.Discount(min(promise, max(configured, heartbeat.MaxPromise))), timeout)
		pings = g.confirm(f, mark, now)
	}
	g.replan(f, now)
	g.mu.Unlock()
	g.ping(pings)
}

func (g *reign) acked(ack heartbeat.Ack) {
	g.mu.Lock()
	f := g.followers[raft.ServerID(ack.From)]
	if f == nil || ack.Passive || ack.Term < g.term {
		g.mu.Unlock()
		return
	}
	now := time.Now()
	f.acked(ack)
	if ack.Mark > f.ack.Mark {
		f.ack = ack
	}
	f.news.Broadcast()
	var pings []raft.ServerID
	if ack.OK {
		pings = g.confirm(f, ack.Mark, now)
	}
	g.replan(f, now)
	g.mu.Unlock()
	g.ping(pings)
}

func (g *reign) ping(ids []raft.ServerID) {
	for _, id := range ids {
		g.t.layer.Ping(string(id))
	}
}

// replan wakes the cover loop if f needs it sooner than it means to run.
func (g *reign) replan(f *follower, now time.Time) {
	if due := f.innerDue(now); g.guarded && due.Before(g.wakeAt) {
		g.wakeAt = due
		wake.Poke(g.kicked)
	}
}

// coverLoop sends the heartbeats that each path asks for on the inner transport.
func (g *reign) coverLoop() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-g.ctx.Done():
			return
		case <-timer.C:
		case <-g.kicked:
		}
		timer.Reset(g.cover())
	}
}

func (g *reign) cover() time.Duration {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	g.wakeAt = now.Add(time.Hour)
	if !g.guarded || g.over {
		return time.Hour
	}
	for _, f := range g.followers {
		if !f.innerDue(now).After(now) {
			g.callInner(f, now, nil)
		}
		g.wakeAt = instant.Min(g.wakeAt, f.innerDue(now))
	}
	return g.wakeAt.Sub(now)
}

// innerHeard returns when the peer last answered on the inner transport.
func (g *reign) innerHeard(id raft.ServerID) time.Time {
	g.mu.Lock()
	defer g.mu.Unlock()
	if f := g.followers[id]; f != nil {
		return f.innerHeard
	}
	return time.Time{}
}
