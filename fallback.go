package dynatune

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/ledger"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

type innerResult struct {
	resp raft.AppendEntriesResponse
	err  error
}

// heartbeat carries one of raft's own heartbeats. A datagram leaves at once; if
// its answer is overdue the heartbeat goes over the inner transport too. The
// first answer to anything sent since the call is returned. When raft's lease is
// about to run out, so is one that was on its way, as a pipelined append's would be.
func (g *reign) heartbeat(id raft.ServerID, target raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	udp := g.t.current().mode == ModeOn
	g.mu.Lock()
	f, refusal := g.followers[id], g.refusal
	var known heartbeat.Mark
	if f != nil {
		known = f.ack.Mark
	}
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
	var slot time.Time // until when the inner transport is put off
	ended := g.ctx.Done()
	for {
		var overdue <-chan time.Time
		g.mu.Lock()
		now := time.Now()
		if g.refusal != nil {
			defer g.mu.Unlock()
			return g.refusal
		}
		pressing := f.ack.Mark > known && now.Sub(f.contact) > f.lease*3/4
		if udp && (f.ack.Mark > mark || pressing) && f.innerWorks(now) {
			*resp = raft.AppendEntriesResponse{Term: f.ack.Term, Success: f.ack.OK}
			g.mu.Unlock()
			return nil
		}
		if inner == nil && udp && !g.over && f.udpServes(now) {
			overdue = time.After(f.overdue.Sub(now))
		} else if inner == nil {
			if udp && slot.IsZero() {
				slot = now.Add(f.untilSlot(now))
			}
			if now.Before(slot) {
				overdue = time.After(slot.Sub(now))
			} else {
				inner = make(chan innerResult, 1)
				g.callInner(f, now, inner)
			}
		}
		news := f.news.Wait()
		g.mu.Unlock()

		select {
		case result := <-inner:
			*resp = result.resp
			if result.err != nil {
				return result.err
			}
			return g.checkSender(id, resp.RPCHeader)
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
	configured := g.watcher.timeouts().heartbeat
	if !explicit { // stock raft assumes as much of a follower that has just answered
		promise, timeout = configured, configured
	}
	g.mu.Lock()
	now, id := time.Now(), f.server.ID
	answered := r.err == nil && checkSender(id, r.resp.RPCHeader) == nil
	f.innerEnded(sent, now, answered)
	f.news.Broadcast()
	var pings []raft.ServerID
	if answered && r.resp.Success {
		worth := ledger.Worth(min(promise, max(configured, ledger.Max)), now.Sub(sent))
		g.lease.Credit(string(id), sent, worth)
		f.promised(worth, timeout)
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
		g.lease.Credit(ack.From, ack.Sent, ack.Promise)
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

// innerSilent reports whether the inner transport to a peer has been silent for
// longer than loss explains.
func (g *reign) innerSilent(id raft.ServerID, now time.Time) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	f := g.followers[id]
	return f != nil && !g.over && g.guarded && !f.innerWorks(now)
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
