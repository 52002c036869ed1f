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

// rivals are the systems of the comparisons that have a control.
var rivals = append(system.Among(system.All, system.Stock, system.Default, system.Jitter), system.Control)

// burstOperations are the requests of the paired comparison.
var burstOperations = append(slices.Clone(operations), operation{result.LargeWrite, "writes of 512 KiB"})

// byRound is one figure of each round.
type byRound map[int]float64

func (b byRound) mean() float64 { return stats.Mean(slices.Collect(maps.Values(b))) }

// over returns the ratio to base, from the rounds that both have.
func (b byRound) over(base byRound) stats.Interval {
	var ratios []float64
	for round, value := range b {
		if base, ok := base[round]; ok {
			ratios = append(ratios, value/base)
		}
	}
	return stats.Ratio(ratios)
}

// bounded formats a ratio with its interval.
func bounded(r stats.Interval, decimals int) string {
	if math.IsNaN(r.Low) {
		return fixed(r.Value, decimals)
	}
	return fmt.Sprintf("%s (%s to %s)", fixed(r.Value, decimals), fixed(r.Low, decimals), fixed(r.High, decimals))
}

// againstStock formats the ratio of one system's figure to stock's.
func againstStock(sys string, decimals int, of func(sys string) byRound) string {
	if sys == system.Stock {
		return missing
	}
	return bounded(of(sys).over(of(system.Stock)), decimals)
}

type bursts []result.Burst

func (f figures) bursts(experiment, scenario, sys string, test func(result.Burst) bool) bursts {
	return result.Where(result.Select(f.Bursts, result.Key{Experiment: experiment, Scenario: scenario, System: sys}), test)
}

// per returns the total of one figure over the total of another.
func (b bursts) per(of, per func(result.Burst) float64) float64 {
	return stats.Sum(result.Column(b, of)) / stats.Sum(result.Column(b, per))
}

func requests(r result.Burst) float64  { return float64(r.Requests) }
func elapsed(r result.Burst) float64   { return r.Seconds }
func cpuMicros(r result.Burst) float64 { return 1e6 * r.CPUSeconds }

// available leaves out the part of the machine's time that the idle clusters took.
func available(r result.Burst) float64 { return r.Seconds * (1 - r.Bystanders) }

// overhead returns, for any system, a quotient of the totals of each round.
func (f figures) overhead(op string, of, per func(result.Burst) float64) func(sys string) byRound {
	return func(sys string) byRound {
		rounds := make(map[int]bursts)
		for _, r := range f.bursts(result.ExpRealOverhead, "", sys, func(r result.Burst) bool { return r.Op == op }) {
			rounds[r.Round] = append(rounds[r.Round], r)
		}
		values := make(byRound)
		for round, b := range rounds {
			values[round] = b.per(of, per)
		}
		return values
	}
}

func (f figures) overheadTable() *table {
	t := newTable(2, "Requests", "System", "Rounds", "A second", "Of stock", "Uncorrected", "CPU µs each", "Of stock")
	for _, op := range burstOperations {
		rate, raw, cpu := f.overhead(op.name, requests, available), f.overhead(op.name, requests, elapsed), f.overhead(op.name, cpuMicros, requests)
		for _, sys := range rivals {
			if rounds := rate(sys.Name); len(rounds) > 0 {
				t.add(op.label, sys.Label, fmt.Sprint(len(rounds)), figure(rounds.mean()), againstStock(sys.Name, 3, rate), againstStock(sys.Name, 3, raw),
					fixed(cpu(sys.Name).mean(), 1), againstStock(sys.Name, 3, cpu))
			}
		}
	}
	return t
}

// An idlePart is the processes whose idle time is compared.
type idlePart struct {
	label string
	nodes int
	of    func(result.Idle) float64
}

var idleParts = []idlePart{
	{"cluster of 3", 3, func(r result.Idle) float64 { return r.ClusterPercent }},
	{"leader of 5", 5, func(r result.Idle) float64 { return r.LeaderPercent }},
}

func (f figures) idleCPU(part idlePart) func(sys string) byRound {
	return func(sys string) byRound {
		values := make(byRound)
		for _, r := range result.Select(f.Idles, result.Key{Experiment: result.ExpRealIdle, Nodes: part.nodes, System: sys}) {
			values[r.Round] = part.of(r)
		}
		return values
	}
}

func (f figures) idleTable() *table {
	t := newTable(2, "Idle", "System", "Rounds", "% of a core", "Of stock")
	for _, part := range idleParts {
		cpu := f.idleCPU(part)
		for _, sys := range rivals {
			if rounds := cpu(sys.Name); len(rounds) > 0 {
				t.add(part.label, sys.Label, fmt.Sprint(len(rounds)), fixed(rounds.mean(), 2), againstStock(sys.Name, 2, cpu))
			}
		}
	}
	return t
}

var guards = []struct{ op, label string }{
	{result.Read, "`VerifyLeader`"}, {result.Lease, "`HasLease`"},
	{result.LeaderBarrier, "`ReadBarrier` on the leader"}, {result.FollowerBarrier, "`ReadBarrier` on a follower"},
}

func (f figures) leaseTable() *table {
	t := newTable(3, "Cluster", "System", "Guard", "One client: µs a read", "64 clients: reads a second", "Without a lease")
	for _, scenario := range []string{result.LAN, result.WAN} {
		for _, sys := range rivals {
			for _, guard := range guards {
				one := f.bursts(result.ExpRealLease, scenario, sys.Name, func(r result.Burst) bool { return r.Op == guard.op && r.Clients == 1 })
				many := f.bursts(result.ExpRealLease, scenario, sys.Name, func(r result.Burst) bool { return r.Op == guard.op && r.Clients > 1 })
				if len(one) == 0 {
					continue
				}
				without := missing
				if guard.op == result.Lease {
					without = figure(stats.Sum(result.Column(slices.Concat(one, many), func(r result.Burst) float64 { return float64(r.Fallbacks) })))
				}
				t.add(placeNames[scenario], sys.Label, guard.label, fixed(1e6*one.per(elapsed, requests), 2), figure(many.per(requests, elapsed)), without)
			}
		}
	}
	return t
}

func (f figures) groupsTable() *table {
	t := newTable(2, "Groups", "System", "% of a core", "Heap, MB", "Resident, MB", "Goroutines", "Seconds idle", "Elections", "Ready")
	var sizes []int
	for _, r := range f.Crowds {
		sizes = append(sizes, r.Groups)
	}
	slices.Sort(sizes)
	for _, groups := range slices.Compact(sizes) {
		for _, sys := range rivals {
			rows := result.Where(f.Crowds, func(r result.Crowd) bool { return r.Groups == groups && r.System == sys.Name })
			if len(rows) == 0 {
				continue
			}
			sum := func(of func(result.Crowd) float64) float64 { return stats.Sum(result.Column(rows, of)) }
			each := func(of func(result.Crowd) float64) float64 { return sum(of) / float64(groups*len(rows)) }
			t.add(fmt.Sprint(groups), sys.Label,
				fixed(each(func(r result.Crowd) float64 { return r.CPUPercent }), 2),
				fixed(each(func(r result.Crowd) float64 { return r.HeapMB }), 1),
				fixed(each(func(r result.Crowd) float64 { return r.ResidentMB }), 1),
				figure(each(func(r result.Crowd) float64 { return float64(r.Goroutines) })),
				figure(sum(func(r result.Crowd) float64 { return r.Seconds })),
				figure(sum(func(r result.Crowd) float64 { return float64(r.Elections) })),
				percent(each(func(r result.Crowd) float64 { return float64(r.Ready) })))
		}
	}
	return t
}
