package report

import (
	"math"
	"slices"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
)

// figures derives from the results what tables and plots share. A
// figure that was not measured is NaN.
type figures struct{ *result.Set }

// failures are the trials of one system in one scenario.
type failures []result.Failover

func (f figures) failures(experiment, scenario, system string) failures {
	return result.Select(f.Failovers, result.Key{Experiment: experiment, Scenario: scenario, System: system})
}

func (f failures) with(outcome result.Outcome) failures {
	return result.Where(f, func(r result.Failover) bool { return r.Outcome == outcome })
}

// learned returns the trials in which an allowance for stalls applied, or the others.
func (f failures) learned(want bool) failures {
	return result.Where(f, func(r result.Failover) bool { return r.Learned() == want })
}

// times returns one figure of each trial in which the leader was replaced.
func (f failures) times(of func(result.Failover) float64) []float64 {
	return result.Column(f.with(result.Replaced), of)
}

func detected(r result.Failover) float64  { return r.DetectMs }
func elected(r result.Failover) float64   { return r.LeaderMs }
func committed(r result.Failover) float64 { return r.CommitMs }

func (f failures) splitShare() float64 {
	return stats.Mean(f.times(func(r result.Failover) float64 { return float64(min(r.Terms-1, 1)) }))
}

// steps are stretches of time with a healthy leader.
type steps []result.Step

func (f figures) steps(experiment, scenario string, nodes int, system string) steps {
	return result.Select(f.Steps, result.Key{Experiment: experiment, Scenario: scenario, Nodes: nodes, System: system})
}

func (s steps) where(test func(result.Step) bool) steps { return result.Where(s, test) }

func (s steps) atLoss(loss float64) steps {
	return s.where(func(r result.Step) bool { return r.Loss == loss })
}

func (s steps) sum(of func(result.Step) float64) float64 {
	if len(s) == 0 {
		return math.NaN()
	}
	return stats.Sum(result.Column(s, of))
}

func (s steps) mean(of func(result.Step) float64) float64 { return stats.Mean(result.Column(s, of)) }

func (s steps) runs() float64 {
	return float64(len(s.where(func(r result.Step) bool { return r.Index == 0 })))
}

func elections(r result.Step) float64  { return float64(r.Elections) }
func leaderless(r result.Step) float64 { return r.LeaderlessS }
func seconds(r result.Step) float64    { return r.Seconds }
func interval(r result.Step) float64   { return r.MeanHMs }
func udpKB(r result.Step) float64      { return r.UDPRate / 1000 }
func totalKB(r result.Step) float64    { return (r.UDPRate + r.TCPRate) / 1000 }

func (s steps) leaderlessShare() float64 { return s.sum(leaderless) / s.sum(seconds) }

// slowestSettling returns the longest that Et took to follow a change.
func (s steps) slowestSettling() float64 {
	changes := s.where(func(r result.Step) bool { return r.Index > 0 })
	return stats.Quantile(result.Column(changes, func(r result.Step) float64 { return r.SettleS }), 1)
}

// loads are stretches of requests.
type loads []result.Load

func (f figures) loads(scenario, system, op string) loads {
	rows := result.Select(f.Loads, result.Key{Scenario: scenario, System: system})
	return result.Where(rows, func(r result.Load) bool { return r.Op == op })
}

func (l loads) clientCounts() (counts []int) {
	for _, r := range l {
		counts = append(counts, r.Clients)
	}
	slices.Sort(counts)
	return slices.Compact(counts)
}

func (l loads) withClients(n int) loads {
	return result.Where(l, func(r result.Load) bool { return r.Clients == n })
}

func (l loads) median(of func(result.Load) float64) float64 {
	return stats.Median(result.Column(l, of))
}

func perSecond(r result.Load) float64 { return r.PerSecond }
func latency(r result.Load) float64   { return r.P50Ms }

// peaks returns the highest throughput of each round.
func (l loads) peaks() map[int]float64 {
	peaks := make(map[int]float64)
	for _, r := range l {
		peaks[r.Round] = max(peaks[r.Round], r.PerSecond)
	}
	return peaks
}

// ratios returns, for each round, the peak throughput as a share of base's.
func (l loads) ratios(base loads) (ratios []float64) {
	bases := base.peaks()
	for round, peak := range l.peaks() {
		if base, ok := bases[round]; ok {
			ratios = append(ratios, peak/base)
		}
	}
	return ratios
}

// idle returns the median of one figure of an idle leader.
func (f figures) idle(scenario string, nodes int, system string, loss float64, of func(result.Cost) float64) float64 {
	rows := result.Select(f.Costs, result.Key{Scenario: scenario, Nodes: nodes, System: system})
	return stats.Median(result.Column(result.Where(rows, func(r result.Cost) bool { return r.Loss == loss }), of))
}

// cpu returns an idle leader's share of a core, in percent.
func (f figures) cpu(scenario string, nodes int, system string, loss float64) float64 {
	return f.idle(scenario, nodes, system, loss, func(r result.Cost) float64 { return r.CPUPercent })
}
