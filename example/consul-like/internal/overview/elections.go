package overview

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
)

// slack is how much longer than the cluster a member may lack a leader, and still tell of the same outage.
const slack = time.Second

// An election is all that the members say about how one term's leader came to lead.
type election struct {
	term   uint64
	winner raft.ServerID
	// at is when a member first knew the winner.
	at time.Time
	// afterStart says that the winner had known no leader since it started.
	afterStart bool
	// own is the former leader's event. others are the other members', shortest outage first.
	own    *event.Event
	others []event.Event
}

// elections returns one election for each term that had a leader, oldest first.
func elections(events []event.Event) (all []election) {
	events = slices.DeleteFunc(slices.Clone(events), func(e event.Event) bool { return e.Kind != event.LeaderElected })
	slices.SortStableFunc(events, func(a, b event.Event) int { return cmp.Or(cmp.Compare(a.Term, b.Term), byOutage(a, b)) })
	for _, e := range events {
		if len(all) == 0 || all[len(all)-1].term != e.Term {
			all = append(all, election{term: e.Term, winner: e.Leader, at: e.Time})
		}
		last := &all[len(all)-1]
		if e.Time.Before(last.at) {
			last.at = e.Time
		}
		if e.Previous == "" {
			last.afterStart = last.afterStart || e.Server == e.Leader
			continue
		}
		// A member that slept through several elections tells of the first, which replaced its leader.
		told := last
		for i := range len(all) - 1 {
			if all[i].winner == e.Previous {
				told = &all[i+1]
			}
		}
		if e.Server == e.Previous {
			told.own = &e
		} else if told == last {
			told.others = append(told.others, e)
		}
	}
	return all
}

// incident returns false if the election was over before any of the members started.
func (e election) incident(c cluster) (incident, bool) {
	row := incident{span: span{e.at, e.at}, term: e.term, witnesses: len(e.others)}
	if e.own != nil {
		row.witnesses++
	}
	if row.witnesses == 0 {
		row.outcome = fmt.Sprintf("%s started, and was elected in term %d.", e.winner, e.term)
		return row, e.afterStart
	}
	down := e.down()
	cause, outcome := e.cause(down), "took over"
	if cause.Previous == e.winner {
		outcome = "was elected again"
	}
	row.from, row.outcome = e.at.Add(-down), fmt.Sprintf("%s %s in term %d.", e.winner, outcome, e.term)
	row.leader, row.deposed, row.cause = string(cause.Previous), true, c.why(cause)
	row.vague = slices.Contains([]event.Cause{event.Unknown, event.Timer, event.Resignation}, cause.Cause) && cause.Reason == ""
	return row, true
}

// down returns for how long writes were down.
func (e election) down() time.Duration {
	var shortest time.Duration // A member that was itself away reports too long an outage.
	if len(e.others) > 0 {
		shortest = e.others[0].Outage
	}
	if e.own == nil {
		return shortest
	}
	// Only the former leader knows when it last could commit. But if it was paused or cut off, it heard of the winner late.
	own := e.at.Sub(began(*e.own))
	if own <= 0 || e.own.Cause == event.Unknown {
		return max(own, shortest)
	}
	return own
}

// cause returns the event that best explains an outage. The first case that applies counts.
func (e election) cause(down time.Duration) event.Event {
	// A member that was cut off for longer lacked a quorum when the cluster did not.
	others := slices.DeleteFunc(slices.Clone(e.others), func(o event.Event) bool {
		return o.Cause == event.Unknown || o.Cause == event.Quorum && o.Outage > down+slack
	})
	lacked := slices.IndexFunc(others, func(o event.Event) bool { return len(o.Missing) > 0 && ran(o) })
	// A leader that is cut off blames the quorum, which all the while ran and missed it.
	missed := slices.IndexFunc(others, func(o event.Event) bool {
		return (o.Cause == event.Silence || o.Cause == event.Timer) && ran(o) && o.Outage > down/2 && e.winner != o.Previous
	})
	switch {
	case e.own != nil && e.own.Cause == event.Quorum && missed >= 0:
		return others[missed]
	case lacked >= 0 && down > slack && (e.own == nil || e.own.Cause != event.Quorum):
		return others[lacked]
	case e.own != nil && e.own.Cause != event.Unknown:
		return *e.own
	case len(others) > 0:
		return others[0]
	case e.own != nil:
		return *e.own
	}
	return event.Event{Cause: event.Unknown, Previous: e.others[0].Previous}
}
