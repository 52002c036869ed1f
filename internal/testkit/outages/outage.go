// Package outages is the catalog of the ways in which a group stops committing. The tests
// hold the plugin to each outage's target, and the benchmarks draw the outage map from it.
package outages

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

const ms = time.Millisecond

// Limit is how long the client waits before an outage counts as never ending.
const Limit = time.Minute

// ConsulScale is the factor by which Consul multiplies raft's default time-outs.
const ConsulScale = 5

type node = simcluster.Node

// An Outage is a group and the faults that stop it. Unless the name says otherwise,
// the group has three voters, 1 ms apart, that agree on their keys, and use TrackFSM and StableStore.
type Outage struct {
	Name string
	// Target bounds the plugin's mean, with Consul's time-outs.
	Target time.Duration
	// Mapped says that the outage map has a row for it. The others are variations, for the tests.
	Mapped bool

	group group
	// strike injects the faults, and returns at the moment from which a quorum could work.
	// If it is nil, that moment is the group's first start.
	strike func(*trial)
}

// A group is how an outage's cluster differs from the default.
type group struct {
	voters       int
	rtt          time.Duration
	givenKeys    bool
	noUDP        bool
	noStore      bool
	trailingLogs uint64
	snapshotSize int
}

// All returns the catalog, in the order of the outage map.
func All() []Outage {
	return slices.Concat(lostLeaders(), stalledLeaders(), restarts(), lostQuorums(), secondFaults(), unfitServers())
}

// Mapped returns the rows of the outage map.
func Mapped() []Outage {
	return slices.DeleteFunc(All(), func(o Outage) bool { return !o.Mapped })
}

// Voters returns the size of the outage's group.
func (o Outage) Voters() int {
	if o.group.voters == 0 {
		return 3
	}
	return o.group.voters
}

// A System is what every server runs.
type System struct {
	Stock bool
	// Scale multiplies raft's default time-outs.
	Scale float64
}

// A Result is the outcome of one trial.
type Result struct {
	// Took is the time from the moment at which a quorum could work until a client has
	// its next write committed. It is [Limit] if the outage has not Ended.
	Took  time.Duration
	Ended bool
	// Violations are the breaches of raft's safety.
	Violations []string
}

// Measure runs one trial on a new cluster. Call it inside a testing/synctest bubble.
// It panics if the faults cannot be set up.
func (o Outage) Measure(sys System, seed uint64) (r Result) {
	t := &trial{Cluster: simcluster.New(o.options(sys, seed)), dice: rand.New(rand.NewPCG(seed, 0)), rtt: cmp.Or(o.group.rtt, ms)}
	defer t.Close()
	if o.group.noUDP {
		t.Net.Tap(func(simnet.Datagram) bool { return false })
	}
	if o.strike != nil {
		t.warmUp()
		o.strike(t)
	}
	r.Took, r.Ended = awaitCommit(t.Cluster)
	t.drain()
	r.Violations = t.Violations()
	return r
}

func (o Outage) options(sys System, seed uint64) simcluster.Options {
	g := o.group
	return simcluster.Options{
		Voters: o.Voters(), RTT: g.rtt, SnapshotSize: g.snapshotSize, Seed: seed, Stock: sys.Stock,
		Prepare: func(n *node) { n.Tracked, n.SharesStore = true, !g.noStore },
		Raft: func(n *node, conf *raft.Config) {
			simcluster.Multiply(sys.Scale)(n, conf)
			if g.trailingLogs > 0 {
				conf.TrailingLogs = g.trailingLogs
			}
		},
		Plugin: func(_ *node, cfg *dynatune.Config) {
			if !g.givenKeys {
				cfg.Keys = nil
			}
		},
	}
}
