package office

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

const (
	// The next answer is due in one interval, and may be somewhat late. An answer puts cover
	// off if that would run within this share of an interval.
	nextAnswerPercent = 125
	// untilWoken is the length of a wait that only an event is meant to end.
	untilWoken = time.Hour
	// roundSpacing is how long calls of Verify gather while the heartbeats for earlier ones are in flight.
	roundSpacing = 2 * time.Millisecond
)

type innerResult struct {
	accepted bool
	err      error
}

// Heartbeat implements [guard.Steward]. A datagram leaves at once; if its answer is overdue the heartbeat
// goes over the inner transport too. The first answer to anything sent since the call is returned. When raft's lease
// is about to run out, an answer to an earlier datagram will do, as an earlier pipelined append's would.
func (g *Reign) Heartbeat(to raft.Server) (accepted bool, err error) {
	udp := g.office.g.On()
	g.mu.Lock()
	f := g.followers[to.ID]
	if f == nil { // raft has just removed it
		g.mu.Unlock()
		answer, err := g.Beat(guard.Heartbeat, to)
		return answer.Success, err
	}
	defer g.mu.Unlock()
	g.begin()
	known, mark := f.ack.Mark, g.layer.Mark()
	if udp {
		g.layer.Ping(string(to.ID))
	}
	var inner chan innerResult
	for ended := g.Context.Done(); g.Refusal() == nil; {
		now := time.Now()
		pressing := now.Sub(f.passed) > g.lease*pressingPercent/100
		answered := f.ack.Mark > mark || f.ack.Mark > known && pressing
		if udp && answered && f.innerWorks(now) {
			return f.ack.OK, nil
		}
		var due time.Time
		switch {
		case inner != nil:
		case udp && !g.Over() && f.udpServes(now):
			due = f.overdue
		default:
			inner = make(chan innerResult, 1)
			g.callInner(f, now, inner)
		}
		news := f.news.Wait()
		g.mu.Unlock()
		var result *innerResult
		select {
		case r := <-inner:
			result = &r
		case <-g.office.g.Work.Done():
			result = &innerResult{err: guard.ErrClosed}
		case <-news:
		case <-wake.At(due):
		case <-ended:
			ended = nil
		}
		g.mu.Lock()
		if result != nil {
			return result.accepted, result.err
		}
	}
	return false, g.Refusal()
}

// callInner sends a heartbeat over the inner transport. If that is raft's own, result gets the outcome. The lock is held.
func (g *Reign) callInner(f *follower, sent time.Time, result chan<- innerResult) {
	server, kind := f.server, guard.Heartbeat
	if result == nil {
		kind = guard.Express
	}
	f.asked = g.layer.Mark()
	f.innerBegan(sent)
	g.office.g.Work.Go(func() {
		answer, err := g.Beat(kind, server)
		g.mu.Lock()
		defer g.mu.Unlock()
		now := time.Now()
		f.innerEnded(sent, now, err == nil)
		f.promises(answer.Worth, answer.Timeout)
		g.heardFrom(f, sent.Add(answer.Worth), now)
		if result != nil {
			result <- innerResult{answer.Success, err}
		}
	})
}

// Acked implements [guard.Steward].
func (g *Reign) Acked(ack heartbeat.Ack) {
	g.mu.Lock()
	defer g.mu.Unlock()
	f, now := g.followers[raft.ServerID(ack.From)], time.Now()
	if f == nil {
		return
	}
	f.acked(ack)
	if ack.Mark > f.ack.Mark {
		f.ack = ack
	}
	if g.wakeAt.Sub(now) < ack.Interval*nextAnswerPercent/100 {
		g.putOff(now)
	}
	g.heardFrom(f, ack.Sent.Add(ack.Promise), now)
}

// heardFrom follows the end of any heartbeat to f.
func (g *Reign) heardFrom(f *follower, promised, now time.Time) {
	f.promised = instant.Max(f.promised, promised)
	f.news.Broadcast()
	g.tendRound(now)
	// The round may have begun while there was no room for one more call to f.
	missed := f.asked < g.round.asked && f.server.Suffrage == raft.Voter && !f.udpFresh(now) && !f.failing
	if missed && f.mayCall() && !g.settled() {
		g.callInner(f, now, nil)
	}
	g.replan(f, now)
}

// A round is the heartbeats that are sent for calls of Verify. They have left for all marks up to asked.
type round struct {
	wanted, asked heartbeat.Mark
	started       time.Time
}

// Canvass implements [guard.Steward].
func (g *Reign) Canvass(mark heartbeat.Mark) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.round.wanted = max(g.round.wanted, mark)
	g.tendRound(time.Now())
}

// settled reports whether the latest round needs no more answers.
func (g *Reign) settled() bool {
	confirmed, _ := g.Confirmed(g.round.asked)
	return confirmed || g.Over()
}

// tendRound starts the next round if it is time. A voter whose datagram is lost answers the next paced one.
func (g *Reign) tendRound(now time.Time) {
	r := &g.round
	if r.wanted == r.asked || g.Over() || now.Sub(r.started) < roundSpacing && !g.settled() {
		return
	}
	r.asked, r.started = r.wanted, now
	for _, f := range g.voters {
		if f.udpFresh(now) {
			g.layer.Ping(string(f.server.ID))
		} else if f.mayCall() {
			g.callInner(f, now, nil)
		}
	}
}

// replan brings cover forward if f needs a heartbeat sooner.
func (g *Reign) replan(f *follower, now time.Time) {
	if due := f.innerDue(now); g.Guarded() && due.Before(g.wakeAt) {
		g.wakeAt = due
		g.timer.Reset(due.Sub(now))
	}
}

// putOff keeps cover from running while answers leave it nothing to do.
func (g *Reign) putOff(now time.Time) {
	next := now.Add(untilWoken)
	for _, f := range g.followers {
		next = instant.Min(next, f.innerDue(now))
		if !next.After(g.wakeAt) {
			return
		}
	}
	g.wakeAt = next
	g.timer.Reset(next.Sub(now))
}

// cover sends the heartbeats that each path asks for on the inner transport, and sets its own timer for the next.
func (g *Reign) cover() {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	g.wakeAt = now.Add(untilWoken)
	if !g.Guarded() || g.Over() || !g.begun {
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
