package live

import (
	"context"
	"errors"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
)

// Floor measures what Tuning.Floor trades: a cluster's idle processor time, and then the
// time to replace its frozen leader. Each round has stock raft and every floor in turn.
func (p Plan) Floor(ctx context.Context) (*result.Set, error) {
	if err := demo.CanFreeze(); err != nil {
		return nil, err
	}
	var trials []trial
	for round := range p.count(3, 15) {
		for _, sys := range p.withStock(system.Default) {
			if !sys.Layer {
				trials = append(trials, trial{place{scenario: result.Loopback, nodes: 3}, sys, round})
				continue
			}
			for _, floor := range result.Floors {
				trials = append(trials, trial{place{scenario: result.WithFloor(floor), nodes: 3, floor: floor}, sys, round})
			}
		}
	}
	return p.inTurn(ctx, trials, idleAndFail)
}

func idleAndFail(ctx context.Context, t trial, c *cluster) (*result.Set, error) {
	r, _, err := c.settle(ctx, system.Warmup)
	if err != nil {
		return nil, err
	}
	alone := []rival{{t, c, r}}
	before, err := read(ctx, alone)
	if err = errors.Join(err, sleep(ctx, 2*time.Second)); err != nil {
		return nil, err
	}
	after, err := read(ctx, alone)
	if err = errors.Join(err, c.check(ctx, r)); err != nil {
		return nil, err
	}
	leader, all := after[0].cores(before[0])
	idle := result.Idle{Key: t.key(result.ExpRealFloor), Round: t.number, LeaderPercent: 100 * leader, ClusterPercent: 100 * all}

	failover, err := c.failover(ctx, false)
	failover.Key, failover.Trial = idle.Key, t.number
	return &result.Set{Idles: []result.Idle{idle}, Failovers: []result.Failover{failover}}, err
}
