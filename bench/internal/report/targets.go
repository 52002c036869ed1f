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
	value    stats.Interval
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

const (
	met         = "met"
	missed      = "**missed**"
	undecided   = "undecided"
	notMeasured = "not measured"
)

// exact is a figure that is judged as it stands.
func exact(value float64) stats.Interval {
	return stats.Interval{Value: value, Low: value, High: value}
}

func ratioTarget(what string, ratio stats.Interval, r relation, limit float64) target {
	return target{what, result.Real, ratio, r, limit, "", 3}
}

func (t target) allows(x float64) bool {
	return t.relation == atMost && x <= t.limit || t.relation == atLeast && x >= t.limit || t.relation == below && x < t.limit
}

// verdict decides only if the whole interval is on one side of the limit.
func (t target) verdict() string {
	low, high := t.allows(t.value.Low), t.allows(t.value.High)
	switch {
	case math.IsNaN(t.value.Value):
		return notMeasured
	case low != high, math.IsNaN(t.value.Low):
		return undecided
	case low:
		return met
	}
	return missed
}

func (t target) measured() string {
	if t.value.Low == t.value.High {
		return unit(fixed(t.value.Value, t.decimals), t.unit)
	}
	return bounded(t.value, t.decimals)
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
		return target{what, result.Simulated, exact(value), atMost, limit, " ms", 1}
	}
	wan := times(result.ExpFailover, result.WAN, system.Default)
	return []target{
		ms("Default, 5 nodes at 100 ms: mean time to a new leader", stats.Mean(wan), 300),
		ms("Default, 5 nodes at 100 ms: p99", stats.Quantile(wan, 0.99), 320),
		{"Default, regions: share of stock's time", result.Simulated, exact(ofStock(system.Default)), atMost, 0.25, "", 3},
		ms("JitterOnly, 5 nodes at 100 ms: mean time to a new leader", stats.Mean(times(result.ExpFailover, result.WAN, system.Jitter)), 250),
		{"JitterOnly, regions: share of stock's time", result.Simulated, exact(ofStock(system.Jitter)), atMost, 0.2, "", 3},
		ms("Clean shutdown at 100 ms: slowest (2 RTT + 10 ms)", stats.Quantile(times(result.ExpShutdown, result.WAN, system.Default), 1), 210),
		ms("Clean shutdown at 1 ms: slowest (2 RTT + 10 ms)", stats.Quantile(times(result.ExpShutdown, result.LAN, system.Default), 1), 12),
	}
}

func (f figures) steadinessTargets() (targets []target) {
	for _, sys := range system.Among(system.All, system.Default, system.Jitter) {
		none := func(what string, s steps) {
			targets = append(targets, target{sys.Label + ": elections " + what, result.Simulated, exact(s.sum(elections)), atMost, 0, "", 0})
		}
		for _, scenario := range []string{result.Gradual, result.Radical} {
			none("as RTT changes ("+scenario+")", f.steps(result.ExpRTT, scenario, 0, sys.Name))
		}
		none("as loss goes to 30% and back", f.steps(result.ExpLoss, "", 0, sys.Name))
		settling := f.steps(result.ExpRTT, "", 0, sys.Name).slowestSettling()
		targets = append(targets, target{sys.Label + ": Et settles after an RTT change", result.Simulated, exact(settling), atMost, 10, " s", 2})
	}
	return targets
}

func (f figures) costTargets() (targets []target) {
	for _, op := range burstOperations {
		rate := f.overhead(op.name, requests, available)
		what := "Throughput of " + op.label + ", loopback: share of stock's"
		targets = append(targets, ratioTarget(what, rate(system.Default).over(rate(system.Stock)), atLeast, 0.98))
	}
	for _, op := range operations {
		ratios := f.loads(result.WAN, system.Default, op.name).ratios(f.loads(result.WAN, system.Stock, op.name))
		what := "Throughput of " + op.label + ", RTT 100 ms: share of stock's"
		targets = append(targets, ratioTarget(what, exact(stats.Median(ratios)), atLeast, 0.98))
	}
	for _, part := range idleParts {
		cpu := f.idleCPU(part)
		what := "Idle " + part.label + ": processor time over stock's"
		targets = append(targets, ratioTarget(what, cpu(system.Default).over(cpu(system.Stock)), atMost, 1.5))
	}
	allocs := stats.Quantile(result.Column(f.Allocs, func(r result.Alloc) float64 { return r.AllocsPerOp }), 1)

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
		target{"Allocations for a heartbeat and its acknowledgement", result.Real, exact(allocs), atMost, 0, "", 0},
		target{"Leader's processor time with 16 times the followers", result.Real, exact(cpuGrowth), atMost, 16, "×", 1},
		target{"Leader's heartbeat traffic without loss: share of fixed K's", result.Simulated, exact(stats.Quantile(shares, 1)), below, 0.5, "", 3},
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
			row = append(row, g.measured())
		}
		t.add(row...)
	}
	return t
}
