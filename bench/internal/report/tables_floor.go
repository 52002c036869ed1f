package report

import (
	"fmt"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
)

func (f figures) floorTable() *table {
	t := newTable(1, "`Tuning.Floor`", "Trials", "Idle cluster, % of a core", "Of stock", "Median time to a new leader", "Slowest")
	cpu := func(scenario string) byRound {
		values := make(byRound)
		for _, r := range result.Select(f.Idles, result.Key{Experiment: result.ExpRealFloor, Scenario: scenario}) {
			values[r.Round] = r.ClusterPercent
		}
		return values
	}
	add := func(label, scenario, ofStock string) {
		trials := f.failures(result.ExpRealFloor, scenario, "")
		if len(trials) == 0 {
			return
		}
		count := trials.count()
		if n := len(trials.learned(true)); n > 0 {
			count += fmt.Sprintf(", %d after a stall", n)
		}
		times := trials.times(elected)
		t.add(label, count, fixed(cpu(scenario).mean(), 2), ofStock, figure(stats.Median(times)), figure(stats.Quantile(times, 1)))
	}
	add("Stock raft", result.Loopback, missing)
	for _, floor := range result.Floors {
		scenario := result.WithFloor(floor)
		add(fmt.Sprintf("%d ms", floor.Milliseconds()), scenario, bounded(cpu(scenario).over(cpu(result.Loopback)), 2))
	}
	return t
}
