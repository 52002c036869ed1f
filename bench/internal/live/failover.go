package live

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/parallel"
	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
)

// Failover freezes leaders with SIGSTOP and kills them with SIGKILL, each in a new
// cluster. Each core carries one cluster that tunes and one that does not; with more,
// they stall each other and the tuned time-outs rise. That leaves time for only three
// systems, unless others are asked for by name.
func (p Plan) Failover(ctx context.Context) (*result.Set, error) {
	if err := demo.CanFreeze(); err != nil {
		return nil, err
	}
	systems := system.SideBySide(p.Systems)
	if len(p.Systems) == len(system.All) {
		systems = system.Among(systems, system.Stock, system.Default, system.Jitter)
	}
	// Stock raft sends no datagrams, so its kills serve for both.
	carried := slices.DeleteFunc(slices.Clone(systems), func(s system.System) bool { return !s.Layer || s.Paxos })
	count := p.count(3, 30)
	trials := slices.Concat(
		interleave(wan, systems, count),
		interleave(lan, systems, count),
		interleave(wan.killed(), systems, count),
		interleave(lan.killed(), systems, count),
		interleave(wan.withoutUDP().killed(), carried, count),
		interleave(lan.withoutUDP().killed(), carried, count),
	)
	var lanes [2][]int
	for i, t := range trials {
		lane := 0
		if t.system.Tunes() {
			lane = 1
		}
		lanes[lane] = append(lanes[lane], i)
	}

	rows, done := make([]result.Failover, len(trials)), parallel.Counter(len(trials), p.Progress)
	err := parallel.Do(ctx, len(lanes), len(lanes), func(ctx context.Context, lane int) error {
		return parallel.Do(ctx, len(lanes[lane]), runtime.GOMAXPROCS(0), func(ctx context.Context, n int) (err error) {
			i := lanes[lane][n]
			if rows[i], err = trials[i].failover(ctx); err != nil {
				return fmt.Errorf("%v: %w", trials[i], err)
			}
			done()
			return nil
		})
	})
	return &result.Set{Failovers: rows}, err
}

func (t trial) failover(ctx context.Context) (row result.Failover, err error) {
	err = t.withCluster(ctx, func(ctx context.Context, c *cluster) (err error) {
		row, err = c.failover(ctx, t.key(result.ExpRealFailover).Kills())
		return err
	})
	if errors.Is(err, errUnsteady) {
		row, err = result.Failover{Outcome: result.Unsteady}, nil
	}
	row.Key, row.Trial = t.key(result.ExpRealFailover), t.number
	return row, err
}

func (c *cluster) failover(ctx context.Context, kill bool) (none result.Failover, _ error) {
	r, _, err := c.settle(ctx, system.Warmup)
	if err != nil {
		return none, err
	}
	if err := sleep(ctx, time.Duration(rand.Float64()*float64(system.Dither)*c.system.Scale)); err != nil {
		return none, err
	}
	followers := slices.DeleteFunc(slices.Clone(c.nodes), func(n *node) bool { return n == r.leader })
	for _, n := range followers {
		if _, err := call[struct{}](ctx, n, "Watch", r.term); err != nil {
			return none, err
		}
	}
	// Ask as late as can be, since a stall at any time raises the allowance.
	now, states, err := c.survey(ctx)
	if err != nil {
		return none, err
	} else if now != r {
		return none, errUnsteady
	}
	// All processes read one clock, as in the paper.
	failed := time.Now()
	if kill {
		r.leader.process.Kill()
	} else if err := r.leader.process.Freeze(); err != nil {
		return none, err
	}

	sightings := make([]system.Sighting, len(followers))
	for {
		if err := sleep(ctx, pollInterval); err != nil {
			return none, err
		}
		for i, n := range followers {
			if sightings[i], err = call[system.Sighting](ctx, n, "Sighting", struct{}{}); err != nil {
				return none, err
			}
		}
		if f := system.Conclude(failed, r.term, sightings); f.Outcome == result.Replaced || time.Since(failed) > c.system.Patience() {
			before := pace(states)
			f.RTTMs, f.EtMs, f.AllowanceMs = stats.Millis(before.RTT), stats.Millis(before.Et), stats.Millis(before.Allowance)
			return f, nil
		}
	}
}
