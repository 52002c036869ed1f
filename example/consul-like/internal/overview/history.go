package overview

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
)

// An Outage is one row of the history.
type Outage struct {
	// At is when it began, by the agent's clock.
	At time.Time
	// Text says what happened and why. Down says for how long writes were down, if a member knows.
	Text, Down string
	Ongoing    bool
	// Term is that of the election that ended it, if one did. Witnesses counts the members that
	// saw it. A member forgets when it restarts, so the page keeps the account with the most.
	Term      uint64
	Witnesses int
}

func (c cluster) history(now time.Time) []Outage {
	var events []event.Event
	for _, r := range c.reports {
		events = append(events, r.events()...)
	}
	var rows []Outage
	for _, e := range elections(events) {
		if row, ok := e.outage(); ok {
			rows = append(rows, row)
		}
	}
	rows = append(rows, c.lapses(events)...)
	slices.SortStableFunc(rows, func(a, b Outage) int { return b.At.Compare(a.At) })
	if row, ok := c.ongoing(now); ok {
		rows = slices.Insert(rows, 0, row)
	}
	return rows
}

// events returns the member's events, by the agent's clock.
func (r Report) events() []event.Event {
	if r.Status == nil {
		return nil
	}
	events := slices.Clone(r.Status.Events)
	if events == nil { // An earlier release.
		for _, f := range r.Status.Failovers {
			events = append(events, f.Event(r.Name))
		}
	}
	for i := range events {
		events[i].Time = events[i].Time.Add(-r.Skew)
	}
	return events
}

func began(e event.Event) time.Time { return e.Time.Add(-e.Outage) }

func byOutage(a, b event.Event) int { return cmp.Compare(a.Outage, b.Outage) }

// lapses returns the silences after which the leader kept its term. Writes go on while only a
// minority misses the leader, so a silence counts if the leader was paused or most missed it.
func (c cluster) lapses(events []event.Event) (rows []Outage) {
	events = slices.DeleteFunc(slices.Clone(events), func(e event.Event) bool { return e.Kind != event.LeaderBack || e.Stalled > 0 })
	slices.SortStableFunc(events, byOutage)
	voters := c.names(func(r Report) bool { return r.Voter })
	for len(events) > 0 {
		first, witnesses := events[0], map[raft.ServerID]bool{}
		events = slices.DeleteFunc(events, func(e event.Event) bool {
			same := e.Term == first.Term && !began(e).After(first.Time) && !began(first).After(e.Time)
			if same && slices.Contains(voters, string(e.Server)) {
				witnesses[e.Server] = true
			}
			return same
		})
		if first.Cause == event.Pause || len(voters)-len(witnesses) < c.quorum() {
			rows = append(rows, Outage{At: began(first), Text: why(first) + " It was back before an election.", Down: length(first.Outage)})
		}
	}
	return rows
}

// ongoing returns the outage that has not ended, as told by the member that had a leader last.
func (c cluster) ongoing(now time.Time) (Outage, bool) {
	var losses []event.Event
	for _, r := range c.reports {
		if events := r.events(); len(events) > 0 {
			if e := events[len(events)-1]; e.Kind == event.LeaderLost || e.Kind == event.QuorumLost {
				losses = append(losses, e)
			}
		}
	}
	if c.leader != "" || len(losses) == 0 {
		return Outage{}, false
	}
	// A member that has just started cannot tell when the outage began.
	if slices.ContainsFunc(losses, func(e event.Event) bool { return e.Previous != "" }) {
		losses = slices.DeleteFunc(losses, func(e event.Event) bool { return e.Previous == "" })
	}
	told := slices.MaxFunc(losses, func(a, b event.Event) int { return began(a).Compare(began(b)) })
	// A follower counts a leader that has stepped down among the missing, so that leader knows better.
	if i := slices.IndexFunc(losses, func(e event.Event) bool { return e.Server == told.Previous && e.Cause == event.Quorum }); i >= 0 {
		told = losses[i]
	}
	return Outage{At: began(told), Text: why(told) + " There is no leader yet.", Down: length(now.Sub(began(told))), Ongoing: true}, true
}

var predicates = map[event.Cause]string{
	event.Crash:       "crashed",
	event.Pause:       "was paused: its host answered, but its process did not run",
	event.Silence:     "fell silent: its host or the network failed",
	event.Resignation: "resigned, as a leader does when it stops or its disk hangs",
	event.Transfer:    "transferred leadership",
	event.Rebalance:   "handed over to a clearly better server",
	event.Timer:       "fell silent while fast failover was not armed",
}

// why returns the sentence that gives an event's cause. Event.String would tell one server's view, not the cluster's.
func why(e event.Event) string {
	switch predicate, known := predicates[e.Cause]; {
	case known:
		return fmt.Sprintf("Leader %s %s.", e.Previous, predicate)
	case e.Cause == event.Quorum && len(e.Missing) > 0:
		return fmt.Sprintf("Writes stopped for want of a quorum: %s did not answer %s.", list(e.Missing), e.Server)
	case e.Cause == event.Quorum:
		return "Writes stopped for want of a quorum."
	case e.Cause == event.Removal:
		return fmt.Sprintf("%s was removed from the cluster, and no longer heard its leader.", e.Server)
	}
	return fmt.Sprintf("Leader %s was lost, and no node recorded why.", e.Previous)
}
