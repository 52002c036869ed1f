// Package overview turns the members' statuses into what the page says: how the cluster is,
// what has happened to it, and what the next failure would cost. It has no clock or I/O.
package overview

import (
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
)

// A Report is what an agent has heard from one member.
type Report struct {
	node.Member
	// Status is nil if the member does not answer, or has another token.
	Status     *node.Status
	OtherToken bool
	// Skew is how far the member's clock is ahead of the agent's.
	Skew time.Duration
}

// An Overview is one agent's view of the cluster.
type Overview struct {
	// Time is the agent's clock.
	Time time.Time
	// Leader is empty if there is none.
	Leader string
	// Outsider says that the agent is not a member, so another agent knows more.
	Outsider bool
	Health   Health
	Costs    []Cost
	// Nodes are by name.
	Nodes map[string]Node
	// History is newest first.
	History []Outage
}

// Of returns the view of the agent that has gathered reports.
func Of(agent string, reports []Report, now time.Time) Overview {
	c := newCluster(agent, reports, now)
	o := Overview{Time: now, Leader: c.leader, Outsider: !c.has(agent), Nodes: c.nodes(), History: c.history()}
	o.Health = c.health()
	if !o.Outsider {
		o.Costs = c.costs()
	}
	return o
}

type cluster struct {
	agent   string
	now     time.Time
	reports []Report
	stalls  []stall
	leader  string
	term    uint64
	// lead is the leader's own status, if it has given one.
	lead *node.Status
}

func newCluster(agent string, reports []Report, now time.Time) cluster {
	c := cluster{agent: agent, now: now, reports: reports, stalls: stallsOf(reports)}
	for _, s := range c.statuses() {
		c.term = max(c.term, s.Term)
	}
	// A leader that has just been deposed may not know it, so only the highest term counts.
	for _, s := range c.statuses() {
		if s.Term == c.term && s.State == "Leader" {
			c.leader, c.lead = s.Name, s
			return c
		}
	}
	// Followers speak for a leader only if it cannot speak for itself.
	for _, s := range c.statuses() {
		if s.Term == c.term && slices.ContainsFunc(reports, func(r Report) bool { return r.Name == s.Leader && r.Status == nil }) {
			c.leader = s.Leader
		}
	}
	return c
}

// has asks the leader if it can, since a node that was down at its removal never learns of it.
func (c cluster) has(name string) bool {
	if c.lead != nil && c.lead.Members != nil {
		return slices.Contains(c.lead.Members, name)
	}
	return slices.ContainsFunc(c.reports, func(r Report) bool { return r.Name == name })
}

func (c cluster) statuses() (all []*node.Status) {
	for _, r := range c.reports {
		if r.Status != nil {
			all = append(all, r.Status)
		}
	}
	return all
}

// names returns the members for which match is true.
func (c cluster) names(match func(Report) bool) (names []string) {
	for _, r := range c.reports {
		if match(r) {
			names = append(names, r.Name)
		}
	}
	return names
}

func (r Report) silent() bool { return r.Status == nil && !r.OtherToken }

func (c cluster) voters() int { return len(c.names(func(r Report) bool { return r.Voter })) }

func (c cluster) quorum() int { return c.voters()/2 + 1 }

// answering returns the voters that are up.
func (c cluster) answering() []string {
	return c.names(func(r Report) bool { return r.Voter && !r.silent() })
}
