package leader

import (
	"context"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// The next answer is due in one interval, and may be somewhat late. An answer puts the cover
// loop off if the loop would wake within this share of an interval.
const nextAnswerPercent = 125

// untilWoken is the length of a wait that only an event is meant to end.
const untilWoken = time.Hour

type innerResult struct {
	resp raft.AppendEntriesResponse
	err  error
}

// heartbeat carries one of raft's own heartbeats. A datagram leaves at once; if
// its answer is overdue the heartbeat goes over the inner transport too. The first
// answer to anything sent since the call is returned. When raft's lease is about to
// run out, an answer to an earlier datagram will do, as an earlier pipelined append's would.
func (g *Reign) heartbeat(id raft.ServerID, target raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	udp := g.cfg.On()
	g.mu.Lock()
	f := g.followers[id]
	if f == nil && g.refusal == nil { // raft has just removed it
		g.mu.Unlock()
		return g.cfg.Calls.Heartbeat(raft.Server{ID: id, Address: target}, req, resp)
	}
	defer g.mu.Unlock()
	if g.refusal != nil {
		return g.refusal
	}
	g.call()
	known, mark := f.ack.Mark, g.cfg.Layer.Mark()
	if udp {
		g.cfg.Layer.Ping(string(id))
	}
	var inner chan innerResult
	var slot time.Time // until when the inner transport is put off
	for ended := g.ctx.Done(); g.refusal == nil; {
		now := time.Now()
		if udp && (f.ack.Mark > mark || f.ack.Mark > known && g.gate.pressing(string(id), now)) && f.innerWorks(now) {
			*resp = raft.AppendEntriesResponse{Term: f.ack.Term, Success: f.ack.OK}
			return nil
		}
		var overdue <-chan time.Time
		if inner == nil {
			due := f.overdue
			if !udp || g.over || !f.udpServes(now) {
				if udp && slot.IsZero() {
					slot = now.Add(f.untilSlot(now))
				}
				due = slot
			}
			if now.Before(due) {
				overdue = time.After(due.Sub(now))
			} else {
				inner = make(chan innerResult, 1)
				g.callInner(f, now, inner)
			}
		}
		news := f.news.Wait()
		g.mu.Unlock()
		var result *innerResult
		select {
		case r := <-inner:
			result = &r
		case <-g.cfg.Work.Done():
			result = &innerResult{err: raftfacts.ErrClosed}
		case <-news:
		case <-overdue:
		case <-ended:
			ended = nil
		}
		g.mu.Lock()
		if result != nil {
			if *resp = result.resp; result.err == nil && g.gate.guarded {
				return raftfacts.CheckSender(id, resp.RPCHeader)
			}
			return result.err
		}
	}
	return g.refusal
}

// callInner sends a heartbeat over the inner transport, records the outcome, and
// sends the outcome to result unless result is nil. The lock is held.
func (g *Reign) callInner(f *follower, sent time.Time, result chan<- innerResult) {
	server, mark := f.server, g.cfg.Layer.Mark()
	f.asked = mark
	f.innerBegan(sent)
	send := g.cfg.Calls.Heartbeat
	if result == nil {
		send = g.cfg.Calls.Own
	}
	g.cfg.Work.Go(func() {
		var r innerResult
		r.err = send(server, g.request, &r.resp)
		g.innerAnswered(f, sent, mark, &r)
		if result != nil {
			result <- r
		}
	})
}

func (g *Reign) innerAnswered(f *follower, sent time.Time, mark heartbeat.Mark, r *innerResult) {
	promise, timeout, named := raftfacts.Promise(&r.resp)
	configured := g.cfg.Timeouts().Heartbeat
	if !named { // stock raft assumes as much of a follower that has just answered
		promise, timeout = configured, configured
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	now, id := time.Now(), f.server.ID
	answered := r.err == nil && raftfacts.CheckSender(id, r.resp.RPCHeader) == nil
	f.innerEnded(sent, now, answered)
	f.news.Broadcast()
	if answered && r.resp.Success {
		worth := lease.Worth(min(promise, max(configured, lease.Max)), now.Sub(sent))
		g.gate.promises.Credit(string(id), sent, worth)
		f.promised(worth, timeout)
		g.confirm(f, mark, now)
	}
	g.replan(f, now)
}

// Acked takes an answer from the heartbeat layer.
func (g *Reign) Acked(ack heartbeat.Ack) {
	g.mu.Lock()
	defer g.mu.Unlock()
	f := g.followers[raft.ServerID(ack.From)]
	if f == nil || ack.Passive || ack.Term < g.Term() {
		return
	}
	now := time.Now()
	f.acked(ack)
	if ack.Mark > f.ack.Mark {
		f.ack = ack
	}
	f.news.Broadcast()
	if ack.Retracts && ack.Mark > f.retracted { // a later answer has taken back this promise too
		f.retracted = ack.Mark
		g.gate.promises.Retract(ack.From, ack.Sent, ack.Promise, now)
	}
	if ack.OK {
		g.gate.promises.Credit(ack.From, ack.Sent, ack.Promise)
		g.confirm(f, ack.Mark, now)
	}
	if g.wakeAt.Sub(now) < ack.Interval*nextAnswerPercent/100 {
		g.putOff(now)
	}
	g.replan(f, now)
}

// Verify returns nil once a quorum of voters has answered heartbeats that were sent
// after the call, and else [raft.ErrLeadershipLost] or the context's error.
func (g *Reign) Verify(ctx context.Context) error {
	g.mu.Lock()
	done := g.rounds.join(g.cfg.Layer.Mark())
	g.tendRounds(time.Now())
	g.mu.Unlock()
	select {
	case <-done:
		if !g.Over() {
			return nil
		}
	case <-g.ctx.Done():
	case <-ctx.Done():
		return ctx.Err()
	}
	return raft.ErrLeadershipLost
}

// confirm notes that f accepted the heartbeat with the given mark.
func (g *Reign) confirm(f *follower, mark heartbeat.Mark, now time.Time) {
	f.confirmed = max(f.confirmed, mark)
	g.gateNews.Broadcast()
	g.tendRounds(now)
	// A round may have begun while there was no room for one more call to f.
	if !g.over && !f.udpFresh(now) && f.server.Suffrage == raft.Voter && f.mayCall() && g.rounds.startedAfter(f.asked) {
		g.callInner(f, now, nil)
	}
}

// tendRounds ends the rounds that are answered, and starts the next if it is time.
// A voter whose datagram is lost answers the next paced one.
func (g *Reign) tendRounds(now time.Time) {
	g.rounds.finish(g.answeredSince)
	if g.over || !g.rounds.start(now) {
		return
	}
	for _, f := range g.voters {
		if f.udpFresh(now) {
			g.cfg.Layer.Ping(string(f.server.ID))
		} else if f.mayCall() {
			g.callInner(f, now, nil)
		}
	}
}

// beginWait is how long raft may take to call anyone. A leader does so at once, unless its NotifyCh or an observer blocks.
const beginWait = 50 * time.Millisecond

// hushUnlessBegun leaves a leader whose raft has not begun to the timers of its followers' rafts, as a stock one is.
func (g *Reign) hushUnlessBegun() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.begun && !g.over {
		g.cfg.Layer.Hush(true)
	}
}

// call notes that raft has called a follower.
func (g *Reign) call() {
	if !g.begun && !g.over {
		g.begun = true
		g.cfg.Layer.Hush(false)
		wake.Poke(g.kicked)
	}
}

// replan wakes the cover loop if f needs a heartbeat before the loop means to run.
func (g *Reign) replan(f *follower, now time.Time) {
	if due := f.innerDue(now); g.gate.guarded && due.Before(g.wakeAt) {
		g.wakeAt = due
		wake.Poke(g.kicked)
	}
}

// putOff keeps the cover loop asleep while answers leave the loop nothing to do.
func (g *Reign) putOff(now time.Time) {
	next := now.Add(untilWoken)
	for _, f := range g.followers {
		if next = instant.Min(next, f.innerDue(now)); !next.After(g.wakeAt) {
			return
		}
	}
	g.wakeAt = next
	g.timer.Reset(next.Sub(now))
}

// coverLoop sends the heartbeats that each path asks for on the inner transport.
func (g *Reign) coverLoop() {
	defer g.timer.Stop()
	for {
		select {
		case <-g.ctx.Done():
			return
		case <-g.timer.C:
		case <-g.kicked:
		}
		g.cover()
	}
}

func (g *Reign) cover() {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	g.wakeAt = now.Add(untilWoken)
	if !g.gate.guarded || g.over || !g.begun {
		return
	}
	for _, f := range g.followers {
		if !f.innerDue(now).After(now) {
			g.callInner(f, now, nil)
		}
		g.wakeAt = instant.Min(g.wakeAt, f.innerDue(now))
	}
	g.timer.Reset(g.wakeAt.Sub(now))
}
