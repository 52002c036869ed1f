package history

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

const (
	// An outage is announced once it has gone on for this long after it was noticed. Most end sooner, and are one event.
	lasting = 500 * time.Millisecond
	// Trouble that has ended can still cost the leader its term for this long, since an election may be under way.
	aftermath = time.Second
)

// Config describes the server.
type Config struct {
	Self raft.ServerID
	// Lease and Election are raft's LeaderLeaseTimeout and ElectionTimeout.
	Lease, Election time.Duration
	// Every is the longest time between two calls of Look while the server runs.
	Every time.Duration
}

// An Office is how this server stands in the last term that it has led.
type Office struct {
	// Quorum is when a quorum had last answered, and Silent are the voters that have not since.
	Quorum time.Time
	Silent []raft.ServerID
	// Resigned says that it gave up the term of its own accord, and Hung for how long it had been unable to work by then.
	Resigned bool
	Hung     time.Duration
	// Rebalanced is when it last began a transfer to a better voter.
	Rebalanced time.Time
}

// Outages follows one server's leaders.
type Outages struct {
	cfg    Config
	looked time.Time
	term   uint64 // the latest

	tenure tenure
	outage *outage // nil while the server has a leader
	voters voters
	// back is a suspicion that has ended, and may yet prove to have cost the term.
	// lapse is when the latest such silence began.
	back  *event.Event
	lapse time.Time
}

// A tenure is the last leader that the server has had. It is zero until there has been one.
type tenure struct {
	leader raft.ServerID
	term   uint64
	since  time.Time
}

type outage struct {
	verdict
	noticed time.Time
	stall   span // the server's own latest, when it noticed
	// missing is set once a quorum is known to be lost.
	missing   []raft.ServerID
	announced event.Kind
}

// NewOutages returns the Outages of a server that starts now.
func NewOutages(cfg Config, now time.Time) *Outages {
	return &Outages{cfg: cfg, looked: now, voters: voters{}, outage: &outage{verdict: verdict{cause: event.Start, since: now}, noticed: now}}
}

// Look is called after each change of leader or suspicion, and returns the events that are due.
// office is asked only when this server has just ceased to lead.
func (o *Outages) Look(now time.Time, h heartbeat.Hindsight, office func() Office) (events []event.Event) {
	leader := raft.ServerID(h.Leader)
	same := leader != "" && leader == o.tenure.leader && h.Term == o.tenure.term
	if !same && o.outage == nil {
		o.notice(now, h, office)
	}
	o.looked, o.term = now, h.Term
	if !same {
		o.review(h)
	}

	switch {
	case same:
		events = o.resume(now, h)
	case leader != "":
		events = append(o.settle(), o.describe(event.LeaderElected, h.Since, leader))
		o.tenure = tenure{leader, h.Term, h.Since}
		o.end()
	case o.outage.announced == "" && o.outage.cause != event.Start && (now.Sub(o.outage.noticed) >= lasting || o.outage.missing != nil):
		events = o.announce(now)
	}
	return events
}

func (o *Outages) notice(now time.Time, h heartbeat.Hindsight, office func() Office) {
	o.outage = &outage{noticed: now, stall: span{h.Slept, h.Woke}}
	if o.tenure.leader != o.cfg.Self {
		return
	}
	// With the plugin off, a leader's layer has no timer by which to notice a stall.
	if gap := (span{o.looked, now}); gap.length() > 2*o.cfg.Every && h.Woke.Before(o.looked) {
		o.outage.stall = gap
	}
	held := office()
	if o.outage.verdict = o.whyDeposed(h, held); o.outage.cause == event.Quorum {
		o.outage.missing = held.Silent
	}
}

// review weighs the evidence anew, since some comes late.
func (o *Outages) review(h heartbeat.Hindsight) {
	if o.tenure.leader != "" && o.tenure.leader != o.cfg.Self {
		o.outage.verdict = o.whyLost(h)
	}
	if later := (span{h.Slept, h.Woke}); later.began.After(o.outage.noticed) {
		o.outage.stalled = max(o.outage.stalled, later.length())
	}
}

// resume handles a look at which the server has the leader that it had before.
func (o *Outages) resume(now time.Time, h heartbeat.Hindsight) (events []event.Event) {
	l := h.Lapse
	fresh := l.Suspected && !l.Began.Before(o.tenure.since) && !l.Began.Equal(o.lapse)
	announced := o.outage != nil && o.outage.announced != ""
	if fresh || announced {
		if o.outage == nil { // the suspicion began and ended between two looks
			o.outage = &outage{noticed: now, stall: span{h.Slept, h.Woke}}
		}
		ended := now
		if fresh {
			o.outage.verdict, ended = o.discount(verdict{cause: causeOf(l), since: l.Began}, false), l.Ended
		}
		back := o.describe(event.LeaderBack, ended, o.tenure.leader)
		events, o.back, o.lapse = o.flush(), &back, l.Began
	}
	if o.back != nil && (announced || now.Sub(o.back.Time) >= aftermath) {
		events = append(events, o.flush()...)
	}
	if o.outage != nil {
		o.end()
	}
	return events
}

func (o *Outages) end() {
	o.outage = nil
	o.voters.forgetCalls()
}

// settle returns the suspicion that has ended, unless the present outage has proved to be the same trouble.
func (o *Outages) settle() []event.Event {
	if o.back != nil && o.outage.since.Before(o.back.Time) {
		o.back = nil
	}
	return o.flush()
}

func (o *Outages) flush() (events []event.Event) {
	if o.back != nil {
		events, o.back = append(events, *o.back), nil
	}
	return events
}

func (o *Outages) announce(now time.Time) []event.Event {
	if o.outage.announced = event.LeaderLost; o.outage.missing != nil {
		o.outage.announced = event.QuorumLost
	}
	return append(o.settle(), o.describe(o.outage.announced, now, ""))
}

func (o *Outages) describe(kind event.Kind, at time.Time, leader raft.ServerID) event.Event {
	u := o.outage
	e := event.Event{Time: at, Term: o.term, Kind: kind, Cause: u.cause, Leader: leader, Previous: o.tenure.leader, Outage: max(at.Sub(u.since), 0)}
	e.Stalled = min(u.stalled, e.Outage)
	// Whatever began it, an outage that a quorum could not end is one for want of a quorum.
	if u.missing != nil && (u.cause != event.Start || kind == event.QuorumLost) {
		e.Cause, e.Missing = event.Quorum, u.missing
	}
	return e
}
