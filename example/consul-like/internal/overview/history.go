package overview

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
)

// An Outage is one row of the history.
type Outage struct {
	// It lasted from At to End, by the agent's clock.
	At, End time.Time
	// Text says why it began and how it ended, and Cause is the first part of that.
	// Down says for how long writes were down, if a member knows.
	Text, Cause, Down string
	Ongoing           bool
	// Term is that of the election that ended it, if one did. Witnesses counts the members that
	// saw it, or else that stalled. A member forgets when it restarts, so the page keeps the account with the most.
	Term      uint64
	Witnesses int
}

// An incident is an outage, while the members' accounts of it are put together.
type incident struct {
	span
	// cause is empty if no member saw it begin. It is vague if the leader's own stall would say more.
	cause, outcome string
	vague          bool
	// leader is the one that stalled or was lost, and deposed says that it was lost.
	leader           string
	deposed, ongoing bool
	term             uint64
	witnesses        int
}

func (c cluster) history() (history []Outage) {
	var events []event.Event
	for _, r := range c.reports {
		events = append(events, r.events()...)
	}
	var rows []incident
	for _, e := range elections(events) {
		if row, ok := e.incident(c); ok {
			rows = append(rows, row)
		}
	}
	if row, ok := c.ongoing(); ok {
		rows = append(rows, row)
	}
	for _, wait := range c.waits(rows) {
		rows = join(rows, wait)
	}
	for _, lapse := range c.lapses(events) {
		if !slices.ContainsFunc(rows, func(row incident) bool { return row.overlaps(lapse.span) }) {
			rows = append(rows, lapse)
		}
	}
	slices.SortStableFunc(rows, func(a, b incident) int { return b.from.Compare(a.from) })
	for _, row := range rows {
		o := Outage{At: row.from, End: row.to, Ongoing: row.ongoing, Term: row.term, Witnesses: row.witnesses}
		if row.cause != "" {
			o.Cause, o.Down = c.blame(row, events), length(row.length())
		}
		if row.term == 0 {
			o.Witnesses = len(c.awayDuring(row.span))
		}
		o.Text = strings.TrimSpace(o.Cause + " " + row.outcome)
		history = append(history, o)
	}
	return history
}

// join adds as much of a wait as no row has yet. The row that it runs into began with it.
func join(rows []incident, wait incident) []incident {
	for i := range rows {
		row := &rows[i]
		if !row.overlaps(wait.span) || row.cause == "" {
			continue
		}
		if wait.from.Before(row.from) {
			row.from = wait.from
		}
		if row.deposed && row.leader == wait.leader { // Nobody waits for the rest of its stall.
			if row.vague && wait.fills(row.span) {
				row.cause = wait.cause
			}
			return rows
		}
		wait.from = row.to
	}
	if wait.length() < node.LeastStall {
		return rows
	}
	return append(rows, wait)
}

// blame returns a row's cause. Whatever befell the leader, no other could have led while a quorum was away too.
func (c cluster) blame(row incident, events []event.Event) string {
	away := c.awayDuring(row.span)
	if len(away) > 1 && len(away) > away[0].spare() {
		return ofQuorum(away)
	}
	// A leader that wakes is heard again before it is replaced, so the election's events do not tell of the quorum.
	for _, e := range events {
		lacked := e.Kind == event.LeaderBack && len(e.Missing) > 0 && ran(e)
		if lacked && spanOf(e).fills(row.span) && row.fills(spanOf(e)) {
			return c.why(e)
		}
	}
	return row.cause
}

// local turns a time of the member's into one by the agent's clock.
func (r Report) local(t time.Time) time.Time {
	if t.IsZero() {
		return t
	}
	return t.Add(-r.Skew)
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
		events[i].Time = r.local(events[i].Time)
	}
	return events
}

func began(e event.Event) time.Time { return e.Time.Add(-e.Outage) }

func spanOf(e event.Event) span { return span{began(e), e.Time} }

// ran reports whether a member was awake for most of its outage, and so can tell of it.
func ran(e event.Event) bool { return e.Stalled <= e.Outage/2 }

func byOutage(a, b event.Event) int { return cmp.Compare(a.Outage, b.Outage) }

// lapses returns the silences after which the leader kept its term. Writes go on while only a
// minority misses the leader, so a silence counts if the leader was paused or most missed it.
func (c cluster) lapses(events []event.Event) (rows []incident) {
	events = slices.DeleteFunc(slices.Clone(events), func(e event.Event) bool { return e.Kind != event.LeaderBack || !ran(e) })
	slices.SortStableFunc(events, byOutage)
	voters := c.names(func(r Report) bool { return r.Voter })
	for len(events) > 0 {
		first, witnesses := events[0], map[raft.ServerID]bool{}
		events = slices.DeleteFunc(events, func(e event.Event) bool {
			same := e.Term == first.Term && spanOf(e).overlaps(spanOf(first))
			if same && slices.Contains(voters, string(e.Server)) {
				witnesses[e.Server] = true
			}
			return same
		})
		if first.Cause == event.Pause || len(voters)-len(witnesses) < c.quorum() {
			rows = append(rows, incident{span: spanOf(first), cause: c.why(first), outcome: "It was back before an election."})
		}
	}
	return rows
}

// ongoing returns the outage that has not ended, as told by the member that had a leader last.
func (c cluster) ongoing() (incident, bool) {
	var losses []event.Event
	for _, r := range c.reports {
		if events := r.events(); len(events) > 0 {
			if e := events[len(events)-1]; e.Kind == event.LeaderLost || e.Kind == event.QuorumLost {
				losses = append(losses, e)
			}
		}
	}
	if c.leader != "" || len(losses) == 0 {
		return incident{}, false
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
	return incident{
		span: span{began(told), c.now}, cause: c.why(told), outcome: "There is no leader yet.",
		leader: string(told.Previous), deposed: true, ongoing: true,
	}, true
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
func (c cluster) why(e event.Event) string {
	switch predicate, known := predicates[e.Cause]; {
	case known && e.Reason != "":
		return fmt.Sprintf("Leader %s handed over: %s.", e.Previous, c.inProse(e.Reason))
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

var stallReason = regexp.MustCompile(`^(an entry had waited )(\S+)( for .*?, while )\[(.*)\](.*)$`)

// inProse writes the duration and the list of servers in a handover's reason as the page does. Any other wording passes unchanged.
func (c cluster) inProse(reason string) string {
	part := stallReason.FindStringSubmatch(reason)
	if part == nil {
		return reason
	}
	waited, err := time.ParseDuration(part[2])
	better := c.names(func(r Report) bool { return strings.Contains(" "+part[4]+" ", " "+r.Name+" ") })
	if err != nil || len(strings.Join(better, " ")) != len(part[4]) {
		return reason
	}
	return part[1] + length(waited) + part[3] + list(better) + part[5]
}
