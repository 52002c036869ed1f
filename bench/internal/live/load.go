package live

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
	"github.com/raftdynatune/raft-dynatune/example/demokit/netem"
)

// attempts is how many clusters may lose their leader before a measurement of
// speed or cost is left out.
const attempts = 3

// persist repeats a measurement that loses its leader, and at last leaves it out.
func (p Plan) persist(what string, measure func() error) error {
	for range attempts {
		err := measure()
		if err == nil {
			return nil
		} else if !errors.Is(err, errUnsteady) {
			return fmt.Errorf("%s: %w", what, err)
		}
		p.Warn(fmt.Sprintf("%s: %v", what, err))
	}
	p.Warn(what + ": left unmeasured")
	return nil
}

// inTurn measures on one cluster at a time, so that none takes another's time.
func (p Plan) inTurn(ctx context.Context, trials []trial, measure func(context.Context, trial, *cluster) (*result.Set, error)) (*result.Set, error) {
	all := new(result.Set)
	for i, t := range trials {
		err := p.persist(t.String(), func() error {
			return t.withCluster(ctx, func(ctx context.Context, c *cluster) error {
				set, err := measure(ctx, t, c)
				if err == nil {
					all.Add(set)
				}
				return err
			})
		})
		if err != nil {
			return nil, err
		}
		p.Progress(i+1, len(trials))
	}
	return all, nil
}

// withStock returns the chosen ones among the named systems, after stock raft.
// A comparison means nothing unless both sides were measured together.
func (p Plan) withStock(names ...string) []system.System {
	chosen := system.Among(p.Systems, names...)
	if len(chosen) == 0 {
		return nil
	}
	return slices.Concat(system.Among(system.All, system.Stock), chosen)
}

// Load measures throughput against latency. On loopback the processor is the
// limit, which shows any overhead; at the paper's 100 ms the network is.
func (p Plan) Load(ctx context.Context) (*result.Set, error) {
	systems := p.withStock(system.Default, system.Jitter)
	trials := slices.Concat(
		interleave(loopback, systems, p.count(3, 7)),
		interleave(wan, p.withStock(system.Default), p.count(0, 3)),
	)
	return p.inTurn(ctx, trials, func(ctx context.Context, t trial, c *cluster) (*result.Set, error) {
		r, _, err := c.settle(ctx, time.Second)
		if err != nil {
			return nil, err
		}
		length, levels := 500*ms, []int{1, 8, 64, 512}
		if t.rtt > 0 {
			length, levels = 20*t.rtt, []int{64, 512}
		}
		set, key := new(result.Set), t.key(result.ExpRealLoad)
		// Reads go first, since the log that writes leave slows the collector.
		for _, op := range []string{result.Read, result.Write} {
			for _, clients := range levels {
				window := Window{Length: length, Op: op, Clients: clients, Profile: p.profile(key, fmt.Sprint(op, clients, "_", t.number))}
				row, err := call[result.Load](ctx, r.leader, "Load", window)
				if err = errors.Join(err, c.check(ctx, r)); err != nil {
					return nil, err
				}
				row.Key, row.Round = key, t.number
				set.Loads = append(set.Loads, row)
			}
		}
		return set, nil
	})
}

// Cost measures an idle leader's processor time: on loopback beside stock raft,
// and beside fixed K as loss rises and as the cluster grows.
func (p Plan) Cost(ctx context.Context) (*result.Set, error) {
	tuned := system.Among(p.Systems, system.Default, system.FixedK)
	trials := slices.Concat(
		interleave(loopback, p.withStock(system.Default, system.Jitter), p.count(1, 3)),
		interleave(far(5), tuned, p.count(0, 1)),
		interleave(far(17), tuned, p.count(0, 1)),
		interleave(paced(5), tuned, p.count(0, 1)),
		interleave(paced(17), tuned, p.count(0, 1)),
		interleave(paced(65), tuned, p.count(0, 1)),
	)
	return p.inTurn(ctx, trials, func(ctx context.Context, t trial, c *cluster) (*result.Set, error) {
		losses := []float64{0}
		if t.rtt > 0 {
			losses = append(losses, 0.3)
		}
		set, key := new(result.Set), t.key(result.ExpRealCost)
		for _, loss := range losses {
			if loss > 0 {
				if err := c.setLink(netem.Link{RTT: t.rtt, Loss: loss}); err != nil {
					return nil, err
				}
			}
			r, states, err := c.settle(ctx, system.Warmup+10*max(t.rtt, t.floor))
			if err != nil {
				return nil, err
			}
			if t.packed && r.leader != c.nodes[0] {
				return nil, errUnsteady
			}
			percent, err := call[float64](ctx, r.leader, "Idle", Window{Length: 4 * time.Second, Profile: p.profile(key, fmt.Sprint(loss, "_", t.number))})
			if err = errors.Join(err, c.check(ctx, r)); err != nil {
				return nil, err
			}
			set.Costs = append(set.Costs, result.Cost{Key: key, Round: t.number, Loss: loss, HMs: stats.Millis(pace(states).H), CPUPercent: percent})
		}
		return set, nil
	})
}
