package chaos

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

const (
	// consul is Consul's raft_multiplier.
	consul       = 5
	trailingLogs = 5
	// Raft can send a follower one snapshot again and again, as fast as it is restored.
	restoreTime = 10 * ms

	gapFree  = "clusters with logs that allow no gaps"
	batching = "clusters with batching state machines"
)

// A shape is what a schedule's cluster starts as. Its slices are by node.
type shape struct {
	voters, nonVoters  int
	rtt, floor         time.Duration
	tolerance          time.Duration
	keyless, noCarrier bool
	jitterOnly         bool
	noPipelines        bool
	silentEnds         bool
	term               uint64
	mode               dynatune.Mode
	multipliers        []int
	stock, tracked     []bool
	monotonic, batched []bool
	applyTimes         []time.Duration
	rebalance          time.Duration
	priorities         []int // nil without rebalance
}

func drawShape(r *rand.Rand) shape {
	s := shape{
		voters: oneOf(r, 3, 3, 3, 3, 4, 5, 5, 5, 5, 6, 7), rtt: oneOf(r, ms, ms, ms, 20*ms, 100*ms),
		floor: oneOf(r, 0, 0, 200*ms, 500*ms, 500*ms), jitterOnly: r.IntN(3) == 0, term: oneOf[uint64](r, 1, 1000),
	}
	s.nonVoters = min(r.IntN(3), 7-s.voters)
	consulShare, stockShare := oneOf(r, 0, 0, 0, 0.5, 1, 1), oneOf(r, 0, 0, 0, 0, 0.2, 0.5)
	s.mode = oneOf(r, dynatune.ModeOn, dynatune.ModeOn, dynatune.ModeOn, dynatune.ModeOn, dynatune.ModeObserve, dynatune.ModeOff)
	for range s.voters + s.nonVoters {
		multiplier := 1
		if r.Float64() < consulShare {
			multiplier = consul
		}
		s.multipliers, s.stock = append(s.multipliers, multiplier), append(s.stock, r.Float64() < stockShare)
	}
	s.tolerance = oneOf(r, 0, 0, 0, 450*ms)
	s.keyless, s.noCarrier = r.IntN(2) == 0, r.IntN(4) == 0
	s.noPipelines, s.silentEnds = r.IntN(5) == 0, r.IntN(6) == 0
	trackedShare, slowShare := oneOf(r, 1, 1, 1, 0.6), oneOf(r, 0, 0.5, 0.5, 1)
	for range s.stock {
		var applyTime time.Duration
		if r.Float64() < slowShare {
			applyTime = oneOf(r, ms, 4*ms, 12*ms)
		}
		s.tracked, s.applyTimes = append(s.tracked, r.Float64() < trackedShare), append(s.applyTimes, applyTime)
	}
	return s
}

// drawRebalance has a stream of its own, so that it changes nothing else that a seed stands for.
// Priorities that differ make handovers frequent, so that faults meet them.
func (s *shape) drawRebalance(seed uint64) {
	if r := rand.New(rand.NewPCG(seed, 2)); r.IntN(5) == 0 {
		s.rebalance, s.priorities = oneOf(r, 200*ms, time.Second), r.Perm(len(s.stock))
	}
}

// drawStorage has a stream of its own too.
func (s *shape) drawStorage(seed uint64) {
	r := rand.New(rand.NewPCG(seed, 4))
	monotonicShare, batchedShare := oneOf(r, 0, 0, 0.5, 1, 1), oneOf(r, 0, 0.5, 1)
	for range s.stock {
		s.monotonic, s.batched = append(s.monotonic, r.Float64() < monotonicShare), append(s.batched, r.Float64() < batchedShare)
	}
}

func (s shape) String() string {
	return fmt.Sprintf("%d voters, %d non-voters, RTT %v, floor %v, tolerance %v, jitter only %v, keyless %v, no carrier %v, no pipelines %v, silent ends %v, first term %d, mode %v, multipliers %v, stock %v, tracked %v, apply times %v, rebalance %v, priorities %v, monotonic %v, batched %v",
		s.voters, s.nonVoters, s.rtt, s.floor, s.tolerance, s.jitterOnly, s.keyless, s.noCarrier, s.noPipelines, s.silentEnds, s.term, s.mode, s.multipliers, s.stock, s.tracked, s.applyTimes, s.rebalance, s.priorities, s.monotonic, s.batched)
}

// options leaves what changes from start to start to the caller.
func (s shape) options(seed uint64, adjust func(*node, *dynatune.Config)) simcluster.Options {
	return simcluster.Options{
		Seed: seed, Voters: s.voters, NonVoters: s.nonVoters, RTT: s.rtt, Term: s.term, RestoreTime: restoreTime,
		Prepare: func(n *node) {
			n.Stock, n.Tracked, n.ApplyTime = s.stock[n.Index], s.tracked[n.Index], s.applyTimes[n.Index]
			n.Batching, n.SharesStore = s.batched[n.Index], seed%2 == 0
			n.Disk.SetMonotonic(s.monotonic[n.Index])
			if s.monotonic[n.Index] {
				n.Disk.ReturnLostEntries()
			}
		},
		Raft: func(n *node, conf *raft.Config) {
			simcluster.Multiply(float64(s.multipliers[n.Index]))(n, conf)
			conf.TrailingLogs, conf.NotifyCh = trailingLogs, n.NotifyCh()
		},
		Network: func(_ *node, conf *raft.NetworkTransportConfig) {
			if s.noPipelines {
				conf.MaxRPCsInFlight = 1
			}
		},
		Plugin: func(n *node, cfg *dynatune.Config) {
			if s.jitterOnly {
				cfg.Tuning = tuning.JitterOnly()
			}
			cfg.PauseTolerance, cfg.Tuning.Floor = s.tolerance, s.floor
			if cfg.DisableCarrier = s.noCarrier; s.keyless {
				cfg.Keys = nil
			}
			if cfg.Rebalance = s.rebalance; s.rebalance > 0 {
				cfg.Priority = s.priorities[n.Index]
			}
			adjust(n, cfg)
		},
	}
}

// timeout returns a node's HeartbeatTimeout, which is twice its lease.
func (s shape) timeout(n *node) time.Duration {
	return time.Duration(s.multipliers[n.Index]) * time.Second
}

func (s shape) longestTimeout() time.Duration {
	return time.Duration(slices.Max(s.multipliers)) * time.Second
}

// traits says which of the unusual settings the cluster has.
func (s shape) traits() map[string]bool {
	least, most := slices.Min(s.multipliers), slices.Max(s.multipliers)
	return map[string]bool{
		gapFree:                             slices.Contains(s.monotonic, true),
		batching:                            slices.Contains(s.batched, true),
		"clusters with Consul's multiplier": least == consul,
		"clusters with mixed multipliers":   least != most,
		"clusters with a raised floor":      s.floor > 0,
		"clusters that agree their keys":    s.keyless,
		"clusters without pipelines":        s.noPipelines,
		"clusters with silent ends":         s.silentEnds,
		"clusters with stock nodes":         slices.Contains(s.stock, true),
		"clusters with untracked nodes":     slices.Contains(s.tracked, false),
		"clusters with slow state machines": slices.Max(s.applyTimes) > 0,
		"clusters that start observing":     s.mode == dynatune.ModeObserve,
		"clusters that rebalance":           s.rebalance > 0,
		"clusters that start off":           s.mode == dynatune.ModeOff,
	}
}
