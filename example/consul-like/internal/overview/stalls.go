package overview

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
)

// A span is a time by the agent's clock.
type span struct{ from, to time.Time }

func (s span) length() time.Duration { return s.to.Sub(s.from) }

func (s span) overlaps(o span) bool { return !s.from.After(o.to) && !o.from.After(s.to) }

// fills reports whether s lasts through most of o.
func (s span) fills(o span) bool {
	outside := max(s.from.Sub(o.from), 0) + max(o.to.Sub(s.to), 0)
	return outside < o.length()/2
}

// A stall is one that a member has recorded of itself.
type stall struct {
	node.Stall
	span
	server string
}

// stallsOf returns the members' stalls, oldest first.
func stallsOf(reports []Report) (all []stall) {
	for _, r := range reports {
		if r.Status == nil {
			continue
		}
		for _, s := range r.Status.Stalls {
			from := s.Began.Add(-r.Skew)
			all = append(all, stall{s, span{from, from.Add(s.Length)}, r.Name})
		}
	}
	slices.SortStableFunc(all, func(a, b stall) int { return a.from.Compare(b.from) })
	// A write seems slow to a process that was paused during it.
	return slices.DeleteFunc(slices.Clone(all), func(s stall) bool {
		return s.Disk && slices.ContainsFunc(all, func(p stall) bool { return !p.Disk && p.server == s.server && p.fills(s.span) })
	})
}

// stalledVoters returns one stall that matches for each voter that has one, in the order of the members.
func (c cluster) stalledVoters(match func(stall) bool) (found []stall) {
	for _, r := range c.reports {
		i := slices.IndexFunc(c.stalls, func(s stall) bool { return s.Voter && s.server == r.Name && match(s) })
		if i >= 0 {
			found = append(found, c.stalls[i])
		}
	}
	return found
}

func (c cluster) awayDuring(outage span) []stall {
	return c.stalledVoters(func(s stall) bool { return s.fills(outage) })
}

func servers(stalls []stall) (names []string) {
	for _, s := range stalls {
		names = append(names, s.server)
	}
	return names
}

// stuck returns the voters whose disks are stalled now.
func (c cluster) stuck() []string {
	return servers(c.stalledVoters(func(s stall) bool { return s.Ongoing }))
}

// spare is how many voters a quorum could do without when the stall began.
func (s stall) spare() int { return (s.Voters - 1) / 2 }

// waits returns the stalls that stopped writes: the leader's, and those that left it without a quorum.
func (c cluster) waits(elected []incident) (found []incident) {
	for _, s := range c.stalls {
		wait := incident{span: s.span, ongoing: s.Ongoing}
		deposed := slices.ContainsFunc(elected, func(e incident) bool { return e.term > s.Term && e.to.Before(s.from) })
		together := c.stalledVoters(func(o stall) bool { return o.overlaps(span{s.from, s.from}) })
		switch {
		case s.Led && !deposed:
			wait.leader, wait.cause = s.server, s.ofLeader()
		case s.Voter && len(together) > s.spare():
			// It lasts until so many are back that the rest can be spared.
			last := slices.SortedFunc(slices.Values(together), func(a, b stall) int { return b.to.Compare(a.to) })[s.spare()]
			wait.to, wait.ongoing, wait.cause = last.to, last.Ongoing, ofQuorum(together)
		default:
			continue
		}
		if !wait.ongoing {
			wait.outcome = "There was no election."
		}
		found = append(found, wait)
	}
	return found
}

func (s stall) ofLeader() string {
	if s.Disk {
		return fmt.Sprintf("The disk of leader %s stalled.", s.server)
	}
	return fmt.Sprintf("Leader %s was paused.", s.server)
}

func ofQuorum(stalls []stall) string {
	return "Writes stopped for want of a quorum: " + befell(stalls) + "."
}

// befell returns the clauses that say what happened to each server.
func befell(stalls []stall) string {
	var paused, disks, clauses []string
	for _, s := range stalls {
		if s.Disk {
			disks = append(disks, s.server)
		} else {
			paused = append(paused, s.server)
		}
	}
	if len(paused) > 0 {
		clauses = append(clauses, subject(paused, "was", "were")+" paused")
	}
	if len(disks) > 0 {
		clauses = append(clauses, fmt.Sprintf("the %s of %s stalled", agree(disks, "disk", "disks"), list(disks)))
	}
	return strings.Join(clauses, ", and ")
}
