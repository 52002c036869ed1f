package live

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

// A Plan says how much to measure. Each exported method runs one experiment.
type Plan struct {
	Systems []system.System
	Full    bool
	// Trials, if set, replaces the number of trials or rounds.
	Trials int
	// IdleFor, if set, is how long [Plan.Groups] watches each process.
	IdleFor time.Duration
	// Profiles, if set, is the directory for the leaders' CPU profiles.
	Profiles string
	Progress func(done, total int)
	// Warn is told of a measurement that had to be repeated.
	Warn func(string)
}

// count returns the number of trials or rounds. One that is zero stays so.
func (p Plan) count(quick, full int) int {
	n := quick
	if p.Full {
		n = full
	}
	if n == 0 {
		return 0
	}
	return cmp.Or(p.Trials, n)
}

func (p Plan) profile(key result.Key, detail string) string {
	if p.Profiles == "" {
		return ""
	}
	return filepath.Join(p.Profiles, fmt.Sprintf("%s_%s_%d_%s_%s.prof", key.Experiment, key.Scenario, key.Nodes, key.System, detail))
}

// A place is a cluster's size and delay.
type place struct {
	scenario string
	nodes    int
	rtt      time.Duration
	floor    time.Duration // of Et, if set
	// packed puts all followers into one process, so that a small machine can
	// carry many. Node 0 then leads, and has a process of its own.
	packed bool
	noUDP  bool
}

func (at place) withoutUDP() place {
	at.scenario, at.noUDP = result.WithoutUDP(at.scenario), true
	return at
}

func (at place) killed() place {
	at.scenario = result.Killed(at.scenario)
	return at
}

// processes returns the nodes of each process, in the order of starting.
func (at place) processes() (processes [][]int) {
	all := make([]int, at.nodes)
	for i := range all {
		all[i] = i
	}
	if at.packed {
		return [][]int{all[1:], all[:1]}
	}
	return slices.Collect(slices.Chunk(all, 1))
}

// timeout returns what replaces a node's time-outs and lease, or zero. In a
// packed cluster no follower's raft timer may fire: 64 candidates open 4,000
// connections a round, and a small machine never recovers from that.
func (at place) timeout(node int) time.Duration {
	switch {
	case !at.packed:
		return 0
	case node == 0:
		return time.Second
	}
	return time.Hour
}

var (
	loopback = place{scenario: result.Loopback, nodes: 5}
	wan      = place{scenario: result.WAN, nodes: 5, rtt: 100 * ms}
	lan      = place{scenario: result.LAN, nodes: 3, rtt: ms}
)

// paced has the heartbeats of far without its proxies, which cannot carry the
// 4,160 paths between 65 nodes on a small machine.
func paced(nodes int) place {
	return place{scenario: result.Paced, nodes: nodes, floor: 200 * ms, packed: true}
}

func far(nodes int) place {
	return place{scenario: result.Far, nodes: nodes, rtt: 200 * ms, packed: true}
}

// A trial is one cluster's life.
type trial struct {
	place
	system system.System
	number int
}

func (t trial) key(experiment string) result.Key {
	return result.Key{Experiment: experiment, Source: result.Real, Scenario: t.scenario, Nodes: t.nodes, System: t.system.Name}
}

func (t trial) String() string {
	return fmt.Sprintf("%s, %d nodes, %s", t.system.Name, t.nodes, t.scenario)
}

// interleave lets the systems take turns, and each go first in turn, so that a
// drift in the machine's speed falls on all alike.
func interleave(at place, systems []system.System, rounds int) (trials []trial) {
	for round := range rounds {
		for i := range systems {
			trials = append(trials, trial{at, systems[(round+i)%len(systems)], round})
		}
	}
	return trials
}
