package node

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// Status is what a node knows about itself. In JSON, durations are nanoseconds.
type Status struct {
	Name      string
	State     string
	Term      uint64
	Leader    string
	LastIndex uint64
	// Members are the names in the node's latest configuration.
	Members          []string
	DirectoryID      string
	HeartbeatTimeout time.Duration
	// Time is the node's clock, to which the other times refer.
	Time      time.Time
	Failovers []Failover
	// Events are the latest about elections and outages, oldest first.
	Events []event.Event `json:",omitempty"`
	Stalls []Stall       `json:",omitempty"`
	// Dynatune is false on a stock node, where all that follows is empty.
	Dynatune bool
	// Armed says whether fast failover is ready, and Reason why not.
	Armed  bool
	Reason string
	Peers  []Peer
	// FailureTolerance is how many more voters could fail, if that is known.
	FailureTolerance      int
	FailureToleranceKnown bool
	// Lately is nil in an earlier release.
	Lately *Lately `json:",omitempty"`
	// LastCause says why this node last suspected a leader, and Causes counts the reasons.
	LastCause heartbeat.Cause
	Causes    heartbeat.Causes
	// Allowances are how long a silent leader is waited for, if Et is shorter.
	Allowances     heartbeat.Allowances
	Learned        Learned       `json:",omitzero"`
	PauseTolerance time.Duration `json:",omitempty"`
	// Needless counts the leaders that this node replaced, and that were soon back.
	Needless uint64
}

// A Peer is what the plugin has measured and tuned for the path to one node.
type Peer struct {
	Name  string
	Path  string
	Tuned bool
	RTT   time.Duration
	Loss  float64
	K     int
	// Interval is the paper's h, and Timeout its Et.
	Interval, Timeout time.Duration
	// Lag is how many committed entries the peer has not confirmed, if that is known.
	Lag      uint64
	LagKnown bool
}

// Status returns the node's status. It waits for no other node.
func (n *Node) Status() Status {
	s := Status{
		Name:      n.conf.Name,
		State:     n.raft.State().String(),
		Term:      n.raft.CurrentTerm(),
		Leader:    n.Leader().Name,
		LastIndex: n.raft.LastIndex(),

		DirectoryID:      n.disk.id,
		HeartbeatTimeout: n.conf.HeartbeatTimeout(),
		Time:             time.Now(),
		Stalls:           n.disk.stalls.list(),
	}
	for _, m := range n.Members() {
		s.Members = append(s.Members, m.Name)
	}
	if n.plugin == nil {
		s.Failovers, s.Events = n.leaders.history()
		return s
	}
	tuned := n.plugin.Status()
	s.Failovers, s.Events = failovers(tuned.Events), outages(tuned.Events)
	s.FailureTolerance, s.FailureToleranceKnown = tuned.FailureTolerance, tuned.FailureToleranceKnown
	s.Dynatune, s.Armed, s.Reason = true, tuned.Armed, tuned.Reason
	s.LastCause, s.Allowances = tuned.LastCause, tuned.Allowances
	s.Lately, s.Learned = n.trend.with(tuned)
	s.PauseTolerance = n.conf.PauseTolerance
	s.Causes, s.Needless = tuned.Counters.Causes, tuned.Counters.Needless
	for _, p := range tuned.Peers {
		s.Peers = append(s.Peers, Peer{
			Name: string(p.ID), Path: string(p.Path), Tuned: p.Tuned,
			RTT: p.RTT, Loss: p.Loss, K: p.K, Interval: p.Interval, Timeout: p.Timeout,
			Lag: p.Lag, LagKnown: p.LagKnown,
		})
	}
	return s
}

// SinceContact returns how long ago the node heard from a leader: 0 if it
// leads, and the time since it started if it has heard from none.
func (n *Node) SinceContact() time.Duration {
	if n.raft.State() == raft.Leader {
		return 0
	}
	if last := n.raft.LastContact(); !last.IsZero() {
		return time.Since(last)
	}
	return time.Since(n.started)
}
