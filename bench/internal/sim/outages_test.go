package sim

import (
	"slices"
	"testing"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

func outageRows(t *testing.T, name, sys string, trials int) []result.Recovery {
	t.Helper()
	jobs := Plan{Systems: system.Among(system.All, sys), Trials: trials}.Outages()
	i := slices.IndexFunc(jobs, func(j Job) bool { return j.Key.Scenario == name })
	if i < 0 {
		t.Fatalf("no job for %q on %s", name, sys)
	}
	return jobs[i].Run(t).Recoveries
}

func TestOutageMapRunsEachSystemWithItsTimeOuts(t *testing.T) {
	for sys, bounds := range map[string][2]float64{system.Default: {1, 100}, system.Stock: {800, 10_000}, system.Consul: {4000, 50_000}} {
		rows := outageRows(t, "The leader crashes", sys, 1)
		if len(rows) != 1 || rows[0].Outcome != result.Recovered || rows[0].Ms < bounds[0] || rows[0].Ms > bounds[1] {
			t.Errorf("%s gives %+v, want one recovery within %v ms", sys, rows, bounds)
		}
	}
}

func TestOutageThatNeverEndsIsNotRepeated(t *testing.T) {
	rows := outageRows(t, "The leader's disk hangs", system.Stock, 10)
	if len(rows) != hopeless || rows[0].Outcome != result.GaveUp {
		t.Errorf("got %+v, want %d trials that gave up", rows, hopeless)
	}
}
