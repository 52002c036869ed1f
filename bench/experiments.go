package main

import (
	"context"

	"github.com/raftdynatune/raft-dynatune/bench/internal/live"
	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/sim"
)

type experiment struct {
	name string
	run  func(context.Context, options, *progress) (*result.Set, error)
	// paired says that its systems can be compared only within one run.
	paired bool
}

var experiments = []experiment{
	{name: result.ExpFailover, run: simulated(sim.Plan.Failover)},
	{name: result.ExpRegions, run: simulated(sim.Plan.Regions)},
	{name: result.ExpShutdown, run: simulated(sim.Plan.Shutdown)},
	{name: result.ExpNoise, run: simulated(sim.Plan.Noise)},
	{name: result.ExpRTT, run: simulated(sim.Plan.RTT)},
	{name: result.ExpLoss, run: simulated(sim.Plan.Loss)},
	{name: result.ExpOutages, run: simulated(sim.Plan.Outages)},
	{name: result.ExpLife, run: simulated(sim.Plan.Life)},
	{name: result.ExpLifeRestarts, run: simulated(sim.Plan.LifeWithRestarts)},
	{name: result.ExpRealFailover, run: onProcesses(live.Plan.Failover)},
	{name: result.ExpRealLoad, run: onProcesses(live.Plan.Load), paired: true},
	{name: result.ExpRealCost, run: onProcesses(live.Plan.Cost), paired: true},
	{name: result.ExpRealOverhead, run: onProcesses(live.Plan.Overhead), paired: true},
	{name: result.ExpRealIdle, run: onProcesses(live.Plan.Idle), paired: true},
	{name: result.ExpRealFloor, run: onProcesses(live.Plan.Floor), paired: true},
	{name: result.ExpRealLease, run: onProcesses(live.Plan.Lease), paired: true},
	{name: result.ExpRealGroups, run: onProcesses(live.Plan.Groups), paired: true},
	{name: result.ExpAllocs, run: countAllocs},
}

func simulated(jobs func(sim.Plan) []sim.Job) func(context.Context, options, *progress) (*result.Set, error) {
	return func(ctx context.Context, o options, line *progress) (*result.Set, error) {
		return sim.Run(ctx, jobs(sim.Plan{Systems: o.systems, Full: o.full, Trials: o.trials, Length: o.length}), o.profiles, line.update)
	}
}

func onProcesses(measure func(live.Plan, context.Context) (*result.Set, error)) func(context.Context, options, *progress) (*result.Set, error) {
	return func(ctx context.Context, o options, line *progress) (*result.Set, error) {
		return measure(live.Plan{
			Systems: o.systems, Full: o.full, Trials: o.trials, IdleFor: o.idle, Profiles: o.profiles, Progress: line.update, Warn: line.warn,
		}, ctx)
	}
}
