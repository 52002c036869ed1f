// Package fault is the vocabulary of the simulations: it names what can befall a cluster, and does
// what needs no plan. When to strike, at whom and for how long is each suite's own choice.
package fault

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// A Kind is a kind of fault. Its value is the heading under which a run counts it.
type Kind string

// These end or stall a process. They are the kinds that [Kind.Inflict] can do.
const (
	Killed    Kind = "kills"
	PowerLost Kind = "losses of power"
	Stopped   Kind = "clean stops"
	Paused    Kind = "pauses"
	Frozen    Kind = "freezes of a host"
)

// These restart or replace servers.
const (
	Bounced         Kind = "quick restarts"
	BouncedInTurn   Kind = "rolling restarts"
	BouncedTogether Kind = "restarts of all servers"
	Reseated        Kind = "swaps of addresses"
	Usurped         Kind = "strangers with the plugin"
	StockUsurped    Kind = "stock strangers"
	MadeAnew        Kind = "groups made anew"
	Ambushed        Kind = "strikes just as an election is won"
)

// These are faults of a server's disk, clock or program.
const (
	DiskSlowed    Kind = "slow disks"
	DiskHung      Kind = "hung disks"
	DiskStalled   Kind = "disks that stall for a time"
	DiskFilled    Kind = "disks that fail writes"
	WritesLost    Kind = "kills with a slow or hung disk"
	VotesSlowed   Kind = "slow writes of the term and the vote"
	Relapsed      Kind = "failed writes just after a snapshot"
	RestoreFailed Kind = "restores that fail on a follower"
	ApplyLagged   Kind = "lagging state machines"
	ApplyHung     Kind = "state machines that hang"
	NotifySlowed  Kind = "slow readers of NotifyCh"
	TimersLate    Kind = "late timers"
)

// These are faults of the network.
const (
	Partitioned    Kind = "partitions"
	CutOneWay      Kind = "one-way cuts"
	LinkCut        Kind = "cuts of one link"
	TCPCut         Kind = "cuts of TCP alone"
	DialsCut       Kind = "cuts of dials alone"
	UDPBlocked     Kind = "blocks of UDP"
	Blinked        Kind = "blinks of the whole network"
	Marooned       Kind = "leaders marooned"
	Thinned        Kind = "leaders left a bare quorum"
	Rejoined       Kind = "partial heals, former leaders first"
	StreamsDropped Kind = "streams that die with no word"
	Lossy          Kind = "spells of loss"
	RTTStepped     Kind = "steps of the round trip"
	LinksReshaped  Kind = "links reshaped"
	ProbesRefused  Kind = "firewalls that refuse probes"
	ProbesAccepted Kind = "proxies that accept probes"
	ProbesDropped  Kind = "full accept queues"
	DialHung       Kind = "Dials that hang"
)

// These are what an operator does.
const (
	Reconfigured  Kind = "changes of membership"
	Snapshotted   Kind = "snapshots"
	SlowSnapshot  Kind = "catch-ups by a slow snapshot"
	Transferred   Kind = "transfers"
	PassedAround  Kind = "repeated transfers"
	LeftToTheDead Kind = "transfers to a dead server"
	Drained       Kind = "drains, each followed by a stop"
	DrainNeeded   Kind = "drains of a server that the quorum needs"
	Restored      Kind = "restores of a backup"
	Recovered     Kind = "recoveries beside a leader that is cut off"
	Reverted      Kind = "servers put back to an old image"
	Rekeyed       Kind = "changes of keys"
	ModeSwitched  Kind = "mode switches"
	Upgraded      Kind = "stock nodes upgraded"
	RolledBack    Kind = "nodes rolled back to stock"
	RolledOut     Kind = "roll-outs"
)

func (k Kind) String() string { return "fault: " + string(k) }

type node = simcluster.Node

var blows = map[Kind]struct {
	verb    string
	inflict func(*node)
}{
	Killed:    {"kill", (*node).Kill},
	PowerLost: {"cut the power of", (*node).Crash},
	Stopped:   {"stop", (*node).Stop},
	Paused:    {"pause", func(n *node) { n.Host.Pause() }},
	Frozen:    {"freeze", func(n *node) { n.Host.Freeze() }},
}

// Inflict ends or stalls each node. It panics if the kind does neither.
func (k Kind) Inflict(nodes ...*node) {
	for _, n := range nodes {
		blows[k].inflict(n)
	}
}

// Stall pauses or freezes the nodes, and returns when it has resumed them.
func (k Kind) Stall(length time.Duration, nodes ...*node) {
	k.Inflict(nodes...)
	time.Sleep(length)
	for _, n := range nodes {
		n.Host.Resume()
	}
}

// Verb says what [Kind.Inflict] does, for a schedule.
func (k Kind) Verb() string { return blows[k].verb }
