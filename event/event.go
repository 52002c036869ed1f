// Package event describes what a server with the dynatune plugin has seen happen, and why.
// Events come from Config.OnEvent and Status.Events of package dynatune.
//
// An event is one server's view. Servers may differ on a cause and on the length of an outage,
// and a server that restarts has forgotten its events. Later releases may add kinds and causes.
package event

import (
	"time"

	"github.com/hashicorp/raft"
)

// An Event is one thing that a server has seen. Fields that do not apply to its Kind are zero.
type Event struct {
	// Seq counts this run's events from 1, so a gap shows that some are missing.
	Seq  uint64
	Time time.Time
	// Server saw the event, in Term.
	Server raft.ServerID
	Term   uint64
	Kind   Kind

	// Cause says why the server was without a leader.
	Cause Cause `json:",omitempty"`
	// Leader leads now, and Previous is the one that was lost. They may be the same.
	Leader   raft.ServerID `json:",omitempty"`
	Previous raft.ServerID `json:",omitempty"`
	// Outage is for how long the server had been without a leader at Time. It runs from the last
	// contact with Previous, or from the server's start. On Previous itself it runs from when that
	// was last able to lead.
	Outage time.Duration `json:"-"`
	// Stalled is the part of Outage in which this server itself did not run.
	Stalled time.Duration `json:"-"`
	// Missing are the voters that did not answer, if a quorum was lost.
	Missing []raft.ServerID `json:",omitempty"`

	// Heartbeats to or from Peer now take Path, which is a value of dynatune.Path.
	Peer raft.ServerID `json:",omitempty"`
	Path string        `json:",omitempty"`
	// PauseAllowance and FreezeAllowance are the allowances that are now in force.
	PauseAllowance  time.Duration `json:"-"`
	FreezeAllowance time.Duration `json:"-"`
	// Reason says why fast failover is not armed. On a leader that has handed over for a stall, it says what
	// an entry waited for, for how long, and which voters showed that they would do better.
	Reason string `json:",omitempty"`
}

// A Kind says what has happened.
type Kind string

const (
	// LeaderElected says that the server knows the leader of a new term. It ends an outage.
	LeaderElected Kind = "leader-elected"
	// LeaderBack says that a suspected leader was heard again in its term. It ends an outage.
	LeaderBack Kind = "leader-back"
	// LeaderLost says that the server has lost its leader, and has found none within half a second.
	LeaderLost Kind = "leader-lost"
	// QuorumLost says that the server has no leader, and reaches too few voters to elect one.
	QuorumLost Kind = "quorum-lost"
	// AllowanceChanged says that a stalled leader is now waited for longer, or less long.
	AllowanceChanged Kind = "allowance-changed"
	// PathChanged says that heartbeats between a leader and a follower take another way, or none.
	PathChanged Kind = "path-changed"
	// Armed says that fast failover is ready.
	Armed Kind = "armed"
	// Disarmed says that fast failover is not ready, or that the reason for this has changed.
	Disarmed Kind = "disarmed"
	// BackstopEngaged says that the plugin has switched itself off on this server.
	BackstopEngaged Kind = "backstop-engaged"
	// BackstopReleased says that the backstop no longer keeps the plugin off.
	BackstopReleased Kind = "backstop-released"
)

// A Cause says why a server was without a leader.
type Cause string

const (
	// Crash says that the leader's process was gone: its host refused a connection, or it had restarted.
	Crash Cause = "crash"
	// Pause says that the leader's process did not run, although its host did.
	Pause Cause = "pause"
	// Silence says that nothing answered: the leader's host or the network had failed or was frozen.
	Silence Cause = "silence"
	// Resignation says that the leader gave up its term, as it does when it shuts down or its disk hangs.
	Resignation Cause = "resignation"
	// Transfer says that the leader transferred leadership.
	Transfer Cause = "transfer"
	// Rebalance is a transfer that Config.Rebalance called for. Only the former leader can tell it from others.
	Rebalance Cause = "rebalance"
	// Start says that the server had known no leader since it started.
	Start Cause = "start"
	// Timer says that the leader fell silent while only raft's own timer watched it.
	Timer Cause = "timer"
	// Quorum says that the leader, or this server, was out of touch with a quorum of voters.
	Quorum Cause = "quorum"
	// Removal says that this server was taken out of the group, so the leader no longer spoke to it.
	Removal Cause = "removal"
	// Unknown says that this server saw no cause. Another server's event may name it.
	Unknown Cause = "unknown"
)
