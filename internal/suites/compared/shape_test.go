package compared

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

const (
	ms = time.Millisecond
	// consul is Consul's raft_multiplier.
	consul = 5

	gapFree = "clusters with logs that allow no gaps"
	batched = "clusters with batching state machines"
)

type node = simcluster.Node

// A shape is a schedule's cluster. It is the same on both sides, but for the plugin.
type shape struct {
	voters, multiplier  int
	rtt                 time.Duration
	agreedKeys          bool
	noPipelines         bool
	silentEnds          bool
	monotonic, batching bool
	// stock has the nodes that lack the plugin on the plugin's side too.
	stock []int
	// uplink, in MiB/s, is limited only where snapshots are large.
	uplink int
	// rebalance is the plugin's Config.Rebalance.
	rebalance time.Duration
	// evidence gives the plugin TrackFSM and StableStore. unguarded sets UnguardedReads, and has the flags from NotifyCh compared.
	evidence, unguarded bool
}

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func drawShape(r *rand.Rand) shape {
	s := shape{
		voters: oneOf(r, 3, 3, 3, 5, 5), multiplier: oneOf(r, 1, 1, 1, 1, 1, consul), rtt: oneOf(r, ms, ms, ms, 20*ms, 100*ms),
		agreedKeys: r.IntN(2) == 0, noPipelines: r.IntN(5) == 0, silentEnds: r.IntN(4) == 0,
	}
	if r.IntN(5) == 0 {
		s.stock = r.Perm(s.voters)[:1+r.IntN(s.voters-1)]
		slices.Sort(s.stock)
	}
	s.uplink = oneOf(r, 0, 0, 1, 4)
	return s
}

// drawRebalance has a stream of its own, so that it changes nothing else that a seed stands for.
// The times are far shorter than a host would choose, since an episode lasts only seconds.
func drawRebalance(seed uint64) time.Duration {
	r := rand.New(rand.NewPCG(seed, 2))
	if r.IntN(5) > 0 {
		return 0
	}
	return oneOf(r, time.Second, 3*time.Second)
}

// drawStorage has a stream of its own too.
func drawStorage(seed uint64) (monotonic, batching bool) {
	r := rand.New(rand.NewPCG(seed, 3))
	return r.IntN(2) == 0, r.IntN(2) == 0
}

func (s shape) String() string {
	return fmt.Sprintf("%d voters, multiplier %d, RTT %v, agreed keys %v, no pipelines %v, silent ends %v, stock nodes %v, uplink %d MiB/s (0 is no limit), rebalance %v, monotonic %v, batching %v, evidence %v, unguarded %v",
		s.voters, s.multiplier, s.rtt, s.agreedKeys, s.noPipelines, s.silentEnds, s.stock, s.uplink, s.rebalance, s.monotonic, s.batching, s.evidence, s.unguarded)
}

// timeout returns raft's HeartbeatTimeout.
func (s shape) timeout() time.Duration {
	return time.Duration(s.multiplier) * raft.DefaultConfig().HeartbeatTimeout
}

func (s shape) lease() time.Duration {
	return time.Duration(s.multiplier) * raft.DefaultConfig().LeaderLeaseTimeout
}

func (s shape) snapshotSize() int {
	if s.uplink == 0 {
		return 0
	}
	return 5 << 19 // at no uplink does it end just as a move is due
}

// queue returns how long a stream's window takes to leave.
func (s shape) queue() time.Duration {
	const window = 256 << 10
	if s.uplink == 0 {
		return 0
	}
	return time.Second * window / time.Duration(s.uplink<<20)
}

// spare returns how many voters a quorum can do without.
func (s shape) spare() int { return s.voters / 2 }

// traits says which of the settings that a long run must cover the cluster has.
func (s shape) traits() map[string]bool {
	return map[string]bool{
		gapFree:                             s.monotonic,
		batched:                             s.batching,
		"clusters with StableStore":         s.evidence,
		"clusters with UnguardedReads":      s.unguarded,
		"clusters of three":                 s.voters == 3,
		"clusters of five":                  s.voters == 5,
		"clusters with Consul's multiplier": s.multiplier == consul,
		"clusters that agree their keys":    s.agreedKeys,
		"clusters that are given keys":      !s.agreedKeys,
		"clusters without pipelines":        s.noPipelines,
		"clusters with silent ends":         s.silentEnds,
		"clusters that rebalance":           s.rebalance > 0,
		"clusters with stock nodes":         len(s.stock) > 0,
	}
}
