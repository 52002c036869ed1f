package report

import (
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

var (
	clusterSizes = []int{5, 17, 65}
	rttScenarios = []struct{ name, label string }{
		{result.Gradual, "gradual"}, {result.Radical, "radical"}, {result.RadicalShortLease, "radical, default lease"},
	}
	loadNetworks = []struct{ name, label string }{{result.Loopback, "loopback"}, {result.WAN, "RTT 100 ms"}}
	operations   = []operation{{result.Write, "writes"}, {result.Read, "verified reads"}}
)

func (f figures) noiseTable() *table {
	t := newTable(2, "Cluster", "System", "Minutes", "Elections, even loss", "Elections, bursts", "Leaderless", "Et at the end")
	for _, scenario := range []string{result.WAN, result.LAN, result.Regions} {
		for _, sys := range system.All {
			all := f.steps(result.ExpNoise, scenario, 0, sys.Name)
			if len(all) == 0 {
				continue
			}
			even, bursts := all.where(func(r result.Step) bool { return r.Burst == 0 }), all.where(func(r result.Step) bool { return r.Burst > 0 })
			et := func(s steps) string { return figure(s.mean(func(r result.Step) float64 { return r.FinalEtMs })) }
			t.add(placeNames[scenario], sys.Label, figure(all.sum(seconds)/60), figure(even.sum(elections)), figure(bursts.sum(elections)),
				percent(all.leaderlessShare()), et(even)+" / "+et(bursts))
		}
	}
	return t
}

func (f figures) rttTable() *table {
	t := newTable(2, "Change", "System", "Runs", "Elections a run", "Seconds leaderless a run", "Seconds for Et to settle")
	for _, scenario := range rttScenarios {
		for _, sys := range system.All {
			s := f.steps(result.ExpRTT, scenario.name, 0, sys.Name)
			if len(s) == 0 {
				continue
			}
			settle := missing
			if sys.Tunes() {
				settle = figure(s.slowestSettling())
			}
			t.add(scenario.label, sys.Label, figure(s.runs()), figure(s.sum(elections)/s.runs()), figure(s.sum(leaderless)/s.runs()), settle)
		}
	}
	return t
}

func (f figures) lossTable() *table {
	t := newTable(2, "Nodes", "System", "Elections", "Seconds leaderless", "h at 0 / 5 / 30%", "UDP at 0 / 5 / 30%", "With TCP at 0 / 5 / 30%")
	for _, nodes := range clusterSizes {
		for _, sys := range system.All {
			s := f.steps(result.ExpLoss, "", nodes, sys.Name)
			if len(s) == 0 {
				continue
			}
			byLoss := func(of func(result.Step) float64) string {
				return figure(s.atLoss(0).mean(of)) + " / " + figure(s.atLoss(0.05).mean(of)) + " / " + figure(s.atLoss(0.3).mean(of))
			}
			udp := missing
			if sys.Layer {
				udp = byLoss(udpKB)
			}
			t.add(fmt.Sprint(nodes), sys.Label, figure(s.sum(elections)), figure(s.sum(leaderless)), byLoss(interval), udp, byLoss(totalKB))
		}
	}
	return t
}

func (f figures) costTable() *table {
	t := newTable(3, "Network", "Nodes", "System", "h without loss", "No loss", "30% loss")
	for _, network := range []struct{ name, label string }{{result.Loopback, "loopback"}, {result.Paced, "loopback, Et 200 ms"}, {result.Far, "RTT 200 ms"}} {
		for _, nodes := range clusterSizes {
			for _, sys := range system.All {
				if idle := f.cpu(network.name, nodes, sys.Name, 0); !math.IsNaN(idle) {
					h := f.idle(network.name, nodes, sys.Name, 0, func(r result.Cost) float64 { return r.HMs })
					t.add(network.label, fmt.Sprint(nodes), sys.Label, unit(figure(h), " ms"), fixed(idle, 1), fixed(f.cpu(network.name, nodes, sys.Name, 0.3), 1))
				}
			}
		}
	}
	return t
}

func (f figures) loadTable() *table {
	t := newTable(3, "Network", "Requests", "System", "Rounds", "Peak a second", "Of stock", "Least to most", "Least latency")
	for _, network := range loadNetworks {
		for _, op := range operations {
			for _, sys := range system.All {
				l := f.loads(network.name, sys.Name, op.name)
				if len(l) == 0 {
					continue
				}
				ratio, spread := missing, missing
				if ratios := l.ratios(f.loads(network.name, system.Stock, op.name)); sys.Name != system.Stock && len(ratios) > 0 {
					ratio, spread = fixed(stats.Median(ratios), 2), fixed(slices.Min(ratios), 2)+" to "+fixed(slices.Max(ratios), 2)
				}
				peaks := slices.Collect(maps.Values(l.peaks()))
				t.add(network.label, op.label, sys.Label, fmt.Sprint(len(peaks)), figure(stats.Median(peaks)), ratio, spread,
					fixed(l.withClients(l.clientCounts()[0]).median(latency), 2))
			}
		}
	}
	return t
}

func (f figures) allocTable() *table {
	t := newTable(1, "Benchmark", "Allocations")
	for _, r := range f.Allocs {
		t.add("`"+r.Scenario+"`", figure(r.AllocsPerOp))
	}
	return t
}

// runTable has a line for each run of an experiment that still has results.
func (f figures) runTable() *table {
	t := newTable(5, "Experiment", "Source", "Size", "Date", "Machine", "Seconds")
	var seen []result.Run
	for _, r := range f.Runs {
		if r.System = ""; !slices.Contains(seen, r) {
			seen = append(seen, r)
			t.add("`"+r.Experiment+"`", string(r.Source), r.Size, r.Date, r.Machine, fixed(r.Seconds, 0))
		}
	}
	return t
}

// An operation is a kind of request, with its label in the tables.
type operation struct{ name, label string }
