package report

import (
	"fmt"
	"math"
	"slices"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

// A target is one of the project's goals, with the figure that decides it.
type target struct {
	what     string
	source   result.Source
	value    float64
	relation relation
	limit    float64
	unit     string
	decimals int
}

type relation string

const (
	atMost  relation = "≤"
	atLeast relation = "≥"
	below   relation = "<"
)

const notMeasured = "not measured"

func (t target) verdict() string {
	switch {
	case math.IsNaN(t.value):
		return notMeasured
	case t.relation == atMost && t.value <= t.limit, t.relation == atLeast && t.value >= t.limit, t.relation == below && t.value < t.limit:
		return "met"
	}
	return "**missed**"
}

func (f figures) targets() []target {
	return slices.Concat(f.failoverTargets(), f.steadinessTargets(), f.costTargets())
}

func (f figures) failoverTargets() []target {
	times := func(experiment, scenario, sys string) []float64 {
		return f.failures(experiment, scenario, sys).judged()
	}
	ofStock := func(sys string) float64 {
		return stats.Mean(times(result.ExpRegions, result.Regions, sys)) / stats.Mean(times(result.ExpRegions, result.Regions, system.Stock))
	}
	ms := func(what string, value, limit float64) target {
		return target{what, result.Simulated, value, atMost, limit, " ms", 1}
	}
	wan := times(result.ExpFailover, result.WAN, system.Default)
	return []target{
		ms("Default, 5 nodes at 100 ms: mean time to a new leader", stats.Mean(wan), 300),
		ms("Default, 5 nodes at 100 ms: p99", stats.Quantile(wan, 0.99), 320),
		{"Default, regions: share of stock's time", result.Simulated, ofStock(system.Default), atMost, 0.25, "", 3},
		ms("JitterOnly, 5 nodes at 100 ms: mean time to a new leader", stats.Mean(times(result.ExpFailover, result.WAN, system.Jitter)), 250),
		{"JitterOnly, regions: share of stock's time", result.Simulated, ofStock(system.Jitter), atMost, 0.2, "", 3},
		ms("Clean shutdown at 100 ms: slowest (2 RTT + 10 ms)", stats.Quantile(times(result.ExpShutdown, result.WAN, system.Default), 1), 210),
		ms("Clean shutdown at 1 ms: slowest (2 RTT + 10 ms)", stats.Quantile(times(result.ExpShutdown, result.LAN, system.Default), 1), 12),
	}
}

func (f figures) steadinessTargets() (targets []target) {
	for _, sys := range system.Among(system.All, system.Default, system.Jitter) {
		none := func(what string, s steps) {
			targets = append(targets, target{sys.Label + ": elections " + what, result.Simulated, s.sum(elections), atMost, 0, "", 0})
		}
		for _, scenario := range []string{result.Gradual, result.Radical} {
			none("as RTT changes ("+scenario+")", f.steps(result.ExpRTT, scenario, 0, sys.Name))
		}
		none("as loss goes to 30% and back", f.steps(result.ExpLoss, "", 0, sys.Name))
		settling := f.steps(result.ExpRTT, "", 0, sys.Name).slowestSettling()
		targets = append(targets, target{sys.Label + ": Et settles after an RTT change", result.Simulated, settling, atMost, 10, " s", 2})
	}
	return targets
}

func (f figures) costTargets() (targets []target) {
	for _, network := range loadNetworks {
		for _, op := range operations {
			ratios := f.loads(network.name, system.Default, op.name).ratios(f.loads(network.name, system.Stock, op.name))
			what := fmt.Sprintf("Throughput of %s, %s: share of stock's", op.label, network.label)
			targets = append(targets, target{what, result.Real, stats.Median(ratios), atLeast, 0.98, "", 3})
		}
	}
	allocs := stats.Quantile(result.Column(f.Allocs, func(r result.Alloc) float64 { return r.AllocsPerOp }), 1)
	extra := f.cpu(result.Loopback, 5, system.Default, 0) - f.cpu(result.Loopback, 5, system.Stock, 0)

	// Linear growth from 4 followers to 64 is a factor of 16.
	cpuGrowth := f.cpu(result.Paced, 65, system.Default, 0) / f.cpu(result.Paced, 5, system.Default, 0)
	traffic := func(nodes int, sys string) float64 {
		return f.steps(result.ExpLoss, "", nodes, sys).atLoss(0).mean(udpKB)
	}
	var shares []float64
	for _, nodes := range clusterSizes {
		if share := traffic(nodes, system.Default) / traffic(nodes, system.FixedK); !math.IsNaN(share) {
			shares = append(shares, share)
		}
	}
	return append(targets,
		target{"Allocations for a heartbeat and its acknowledgement", result.Real, allocs, atMost, 0, "", 0},
		target{"Idle leader of 5 on loopback: share of a core above stock", result.Real, extra, atMost, 2, "%", 2},
		target{"Leader's processor time with 16 times the followers", result.Real, cpuGrowth, atMost, 16, "×", 1},
		target{"Leader's heartbeat traffic without loss: share of fixed K's", result.Simulated, stats.Quantile(shares, 1), below, 0.5, "", 3},
	)
}

// targetTable leaves the measured values out for the manual, whose other tables have them.
func (f figures) targetTable(values bool) *table {
	t := newTable(3, "Target", "Source", "Result", "Limit")
	if values {
		t.header = append(t.header, "Measured")
	}
	for _, g := range f.targets() {
		row := []string{g.what, string(g.source), g.verdict(), fmt.Sprintf("%s %g%s", g.relation, g.limit, g.unit)}
		if values {
			row = append(row, unit(fixed(g.value, g.decimals), g.unit))
		}
		t.add(row...)
	}
	return t
}
