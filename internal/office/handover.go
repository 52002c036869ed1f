package office

import (
	"cmp"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/handover"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// This file shows the rule in package handover what a leader sees, and carries out its verdicts. It decides nothing.

// A former leader does not stand for this many HeartbeatTimeouts after its loop was last seen blocked.
const asideTimeouts = 4

// watch applies the rule until the reign is over.
func (g *Reign) watch() {
	o := g.office
	rule, verdict, rtt := handover.Rule{Settings: o.Settings.Settings}, handover.Verdict{}, time.Duration(0)
	for !g.Over() {
		look := g.look(rule.Span(rtt), verdict)
		verdict, rtt = handover.Verdict{}, look.RTT
		if o.g.On() && !g.Over() {
			verdict = rule.Step(look)
			g.carryOut(verdict, look)
		}
	}

	// A raft that is slow to leave office, as behind a full NotifyCh, would be as slow
	// to take it again. So the others get their turn, and raft's own timer is left.
	timeout := o.g.Conf.HeartbeatTimeout
	for !o.g.AwaitIdle(guard.Patience{Limit: time.After(timeout)}) && !o.g.Work.Stopped() {
		o.Bar(time.Now().Add(asideTimeouts * timeout))
	}
}

// look watches raft for a span of time, and asks the voters meanwhile if the last verdict says so.
func (g *Reign) look(span time.Duration, last handover.Verdict) *handover.Look {
	o, r, began := g.office, g.office.g.View().Raft, time.Now()
	g.mu.Lock()
	if g.target != nil {
		span = targetCheck
	}
	g.answers = make(map[raft.ServerID]handover.Answer)
	if last.Ask {
		g.askVoters(last.Write)
	}
	g.mu.Unlock()

	l := &handover.Look{Before: r.Progress(), Timeout: o.g.View().Timeouts.Heartbeat}
	end := guard.Patience{Limit: time.After(span), Either: g.Context.Done(), Or: g.transferBegun}
	l.Blocked = !o.g.AwaitIdle(end)
	if !l.Blocked {
		select {
		case <-end.Limit:
		case <-end.Either:
		case <-end.Or:
		}
	}
	l.Took, l.After, l.QueueFull = min(time.Since(began), span), r.Progress(), l.Blocked && r.FSMBusy()
	l.Applied, l.Tracked = o.applied(r)
	l.Restoring, l.Transferring, l.Handovers = o.Restores.Load() > 0, g.transferring.Load(), o.handovers()
	g.survey(l)
	return l
}

// survey adds what is known of the voters.
func (g *Reign) survey(l *handover.Look) {
	heirs := g.layer.Heirs()
	place := func(id raft.ServerID) uint { // one that is not in line goes last
		return uint(slices.IndexFunc(heirs, func(h heartbeat.Heir) bool { return h.ID == string(id) }))
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	for _, f := range g.voters {
		v := handover.Voter{
			ID: f.server.ID, Alive: g.begun && now.Before(f.promised), InTouch: f.innerWorks(now), CaughtUp: f.caughtUp(g.Number(), l.After, now),
			Owes: now.Sub(cmp.Or(f.owedSince, now)), Transit: f.transit(), Unfed: f.unfed(l.After.Stored, now),
		}
		if i := place(v.ID); i < uint(len(heirs)) {
			v.Fit, v.Better = true, heirs[i].Better
			l.RTT = max(l.RTT, f.distance.value())
		}
		v.Answer, v.Answered = g.answers[v.ID]
		l.Voters = append(l.Voters, v)
	}
	slices.SortFunc(l.Voters, func(a, b handover.Voter) int { return cmp.Compare(place(a.ID), place(b.ID)) })
	heard := g.count(func(f *follower) bool { return now.Sub(f.innerHeard) < f.trust()+f.lease })
	l.Needed, l.CutOff = g.needed, g.begun && heard < g.needed
	if now.After(g.transferEnd) {
		g.target = nil
	}
	l.TargetLost = g.target != nil && g.target.gone(now) && g.count(func(f *follower) bool { return f.udpFresh(now) }) >= g.needed
}

func (g *Reign) carryOut(v handover.Verdict, l *handover.Look) {
	o := g.office
	for _, id := range v.Reconnect {
		o.link.Doubt(id)
	}
	if v.Act == handover.Stay {
		return
	}
	g.mu.Lock()
	if v.Waited > 0 && g.verdict.Waited == 0 { // once a term
		o.noteHandover()
	}
	g.verdict, g.decided = v, time.Now()
	if l.TargetLost {
		g.transferEnd = g.decided
	}
	g.mu.Unlock()

	log := o.Log.Error
	if v.Waited == 0 && !l.CutOff {
		log = o.Log.Info
	}
	log("handing over leadership, since "+v.Reason, "term", g.Number())
	if to, found := raftfacts.Find(o.g.View().Servers, v.To); found {
		g.HandOver(to)
	} else if v.Act == handover.Resign {
		g.End(errResigned, true)
	}
}
