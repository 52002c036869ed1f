package sim

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

// failover fails the leader of a new cluster: it freezes it, as the paper does,
// kills it, or shuts it down.
func (c *cluster) failover(key result.Key, seed uint64) result.Failover {
	// The random part moves the failure to any phase of the slowest heartbeats.
	dither := rand.New(rand.NewPCG(seed, 0)).Float64() * float64(system.Dither) * c.system.Scale
	if !c.settle(system.Warmup + time.Duration(dither)) {
		return result.Failover{Outcome: result.Unsteady}
	}
	leader, term := c.leader()
	pace := c.pace(leader)

	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	var witnesses []*system.Witness
	for i, r := range c.replicas {
		if i != leader {
			witnesses = append(witnesses, system.NewWitness(ctx, r, term))
		}
	}
	failed := time.Now()
	switch {
	case key.Experiment == result.ExpShutdown:
		c.replicas[leader].Shutdown()
	case key.Kills():
		c.kill(leader)
	default:
		c.hosts[leader].Pause()
	}

	sightings := make([]system.Sighting, len(witnesses))
	for {
		time.Sleep(20 * ms)
		for i, w := range witnesses {
			sightings[i] = w.Sighting()
		}
		if f := system.Conclude(failed, term, sightings); f.Outcome == result.Replaced || time.Since(failed) > c.system.Patience() {
			f.RTTMs, f.EtMs, f.AllowanceMs = stats.Millis(pace.RTT), stats.Millis(pace.Et), stats.Millis(pace.Allowance)
			return f
		}
	}
}
