package observe

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/office"
)

const (
	// An outage is announced once it has gone on for this long after it was noticed. Most end sooner, and are one event.
	lasting = 500 * time.Millisecond
	// Trouble that has ended can still cost the leader its term for this long, since an election may be under way.
	aftermath = time.Second
	// Look is called at least five times a second, so a gap of this length is a stall.
	gapOfAStall = 400 * time.Millisecond
)

// A tenure is the last leader that the server has had. It is zero until there has been one.
type tenure struct {
	leader raft.ServerID
	term   uint64
	since  time.Time
}

// An outage is a time without a leader.
type outage struct {
	verdict
	noticed   time.Time
	stall     span // the server's own latest, when it noticed
	announced bool
	removed   bool // the server was no member at some time in it
	// missing is set once a quorum is known to be lost.
	missing []raft.ServerID
}

// Look is called after each change of leader or suspicion, and several times a second. held is of
// the last term that this server has led, and removed says that it is no member.
func (j *Journal) Look(now time.Time, h heartbeat.Hindsight, held office.Support, removed bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.term = h.Term
	leader := raft.ServerID(h.Leader)
	sameTenure := leader == j.tenure.leader && h.Term == j.tenure.term
	if leader != "" && sameTenure {
		j.resume(now, h)
	} else {
		j.explain(now, h, held, removed)
	}
	j.looked = now
}

// explain handles a look at which the server has no leader, or a new one.
func (j *Journal) explain(now time.Time, h heartbeat.Hindsight, held office.Support, removed bool) {
	stall := span{h.Slept, h.Woke}
	led := j.tenure.leader == j.conf.LocalID
	if j.outage == nil {
		j.outage = &outage{noticed: now, stall: stall}
		if led {
			j.outage.verdict = j.whyDeposed(h, held)
		}
		if j.outage.cause == event.Quorum {
			j.outage.missing = held.Silent
		}
	}
	o := j.outage
	if !led && j.tenure.leader != "" { // anew at each look, since some evidence comes late
		o.verdict, o.removed = j.whyLost(h), o.removed || removed
	}
	if stall.began.After(o.noticed) {
		o.stalled = max(o.stalled, stall.length())
	}

	due := now.Sub(o.noticed) >= lasting || o.missing != nil
	switch leader := raft.ServerID(h.Leader); {
	case leader != "":
		j.add(j.describe(event.LeaderElected, h.Since, leader))
		j.tenure, j.lapse, j.outage = tenure{leader, h.Term, h.Since}, h.Since, nil
	case due && !o.announced && o.cause != event.Start:
		j.announce(now)
	}
}

// resume handles a look at which the server has the leader that it had before.
func (j *Journal) resume(now time.Time, h heartbeat.Hindsight) {
	lapse := h.Lapse
	fresh := lapse.Suspected && lapse.Began.After(j.lapse)
	if fresh {
		if j.outage == nil { // the suspicion began and ended between two looks
			j.outage = &outage{noticed: now, stall: span{h.Slept, h.Woke}}
		}
		j.outage.verdict = j.discount(verdict{cause: causeOf(lapse), since: lapse.Began})
		j.lapse = lapse.Began
	}
	switch {
	case j.outage != nil && j.outage.announced:
		j.add(j.describe(event.LeaderBack, now, j.tenure.leader))
	case fresh:
		j.add(j.describe(event.LeaderBack, lapse.Ended, j.tenure.leader))
	}
	j.outage = nil
}

// Count is called several times a second with the voters that answer nothing, and announces the loss of a quorum.
func (j *Journal) Count(now time.Time, silent []raft.ServerID, voters int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	o, lost := j.outage, len(silent) > 0 && voters-len(silent) <= voters/2
	if lost && o != nil && o.missing == nil && now.Sub(o.noticed) >= j.conf.HeartbeatTimeout {
		o.missing = silent
		j.announce(now)
	}
}

func (j *Journal) announce(now time.Time) {
	kind := event.LeaderLost
	if j.outage.missing != nil {
		kind = event.QuorumLost
	}
	j.outage.announced = true
	j.add(j.describe(kind, now, ""))
}

func (j *Journal) describe(kind event.Kind, at time.Time, leader raft.ServerID) event.Event {
	o := j.outage
	e := event.Event{Time: at, Term: j.term, Kind: kind, Cause: o.cause, Leader: leader, Previous: j.tenure.leader, Outage: max(at.Sub(o.since), 0)}
	e.Stalled, e.Reason = min(o.stalled, e.Outage), o.reason
	// Whatever began it, an outage that a quorum could not end is one for want of a quorum.
	firstLeader := kind == event.LeaderElected && o.cause == event.Start
	if o.missing != nil && !firstLeader {
		e.Cause, e.Missing = event.Quorum, o.missing
	}
	if o.removed { // the leader's silence says nothing about the leader
		e.Cause, e.Missing = event.Removal, nil
	}
	return e
}
