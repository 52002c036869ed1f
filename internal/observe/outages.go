package observe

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
	// Look is called at least five times a second, so a gap of this length is a stall.
	gapOfAStall = 400 * time.Millisecond
)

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

// outages is the part of a Journal that follows the leader.
type outages struct {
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

// Look is called after each change of leader or suspicion, and several times a second.
func (j *Journal) Look(now time.Time, h heartbeat.Hindsight, held Office) {
	j.mu.Lock()
	defer j.mu.Unlock()
	var events []event.Event
	leader := raft.ServerID(h.Leader)
	same := leader != "" && leader == j.tenure.leader && h.Term == j.tenure.term
	if !same && j.outage == nil {
		j.notice(now, h, held)
	}
	j.looked, j.term = now, h.Term
	if !same {
		j.review(h)
	}

	switch {
	case same:
		events = j.resume(now, h)
	case leader != "":
		events = append(j.settle(), j.describe(event.LeaderElected, h.Since, leader))
		j.tenure = tenure{leader, h.Term, h.Since}
		j.end()
	case j.outage.announced == "" && j.outage.cause != event.Start && (now.Sub(j.outage.noticed) >= lasting || j.outage.missing != nil):
		events = j.announce(now)
	}
	for _, e := range events {
		j.add(e)
	}
}

func (j *Journal) notice(now time.Time, h heartbeat.Hindsight, held Office) {
	j.outage = &outage{noticed: now, stall: span{h.Slept, h.Woke}}
	if j.tenure.leader != j.conf.LocalID {
		return
	}
	// With the plugin off, a leader's layer has no timer by which to notice a stall.
	if gap := (span{j.looked, now}); gap.length() > gapOfAStall && h.Woke.Before(j.looked) {
		j.outage.stall = gap
	}
	if j.outage.verdict = j.whyDeposed(h, held); j.outage.cause == event.Quorum {
		j.outage.missing = held.Silent
	}
}

// review weighs the evidence anew, since some comes late.
func (j *Journal) review(h heartbeat.Hindsight) {
	if j.tenure.leader != "" && j.tenure.leader != j.conf.LocalID {
		j.outage.verdict = j.whyLost(h)
	}
	if later := (span{h.Slept, h.Woke}); later.began.After(j.outage.noticed) {
		j.outage.stalled = max(j.outage.stalled, later.length())
	}
}

// resume handles a look at which the server has the leader that it had before.
func (j *Journal) resume(now time.Time, h heartbeat.Hindsight) (events []event.Event) {
	l := h.Lapse
	fresh := l.Suspected && !l.Began.Before(j.tenure.since) && !l.Began.Equal(j.lapse)
	announced := j.outage != nil && j.outage.announced != ""
	if fresh || announced {
		if j.outage == nil { // the suspicion began and ended between two looks
			j.outage = &outage{noticed: now, stall: span{h.Slept, h.Woke}}
		}
		ended := now
		if fresh {
			j.outage.verdict, ended = j.discount(verdict{cause: causeOf(l), since: l.Began}, false), l.Ended
		}
		back := j.describe(event.LeaderBack, ended, j.tenure.leader)
		events, j.back, j.lapse = j.flush(), &back, l.Began
	}
	if j.back != nil && (announced || now.Sub(j.back.Time) >= aftermath) {
		events = append(events, j.flush()...)
	}
	if j.outage != nil {
		j.end()
	}
	return events
}

func (j *Journal) end() {
	j.outage = nil
	j.voters.forgetCalls()
}

// settle returns the suspicion that has ended, unless the present outage has proved to be the same trouble.
func (j *Journal) settle() []event.Event {
	if j.back != nil && j.outage.since.Before(j.back.Time) {
		j.back = nil
	}
	return j.flush()
}

func (j *Journal) flush() (events []event.Event) {
	if j.back != nil {
		events, j.back = append(events, *j.back), nil
	}
	return events
}

func (j *Journal) announce(now time.Time) []event.Event {
	if j.outage.announced = event.LeaderLost; j.outage.missing != nil {
		j.outage.announced = event.QuorumLost
	}
	return append(j.settle(), j.describe(j.outage.announced, now, ""))
}

func (j *Journal) describe(kind event.Kind, at time.Time, leader raft.ServerID) event.Event {
	u := j.outage
	e := event.Event{Time: at, Term: j.term, Kind: kind, Cause: u.cause, Leader: leader, Previous: j.tenure.leader, Outage: max(at.Sub(u.since), 0)}
	e.Stalled = min(u.stalled, e.Outage)
	// Whatever began it, an outage that a quorum could not end is one for want of a quorum.
	if u.missing != nil && (u.cause != event.Start || kind == event.QuorumLost) {
		e.Cause, e.Missing = event.Quorum, u.missing
	}
	return e
}
