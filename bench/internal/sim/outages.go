package sim

import (
	"slices"
	"testing"
	"testing/synctest"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/outages"
)

// Outages runs every row of the outage map.
func (p Plan) Outages() (jobs []Job) {
	systems := system.Among(p.Systems, system.Stock, system.Consul, system.Default)
	for _, o := range outages.Mapped() {
		job := place{scenario: o.Name, nodes: o.Voters()}.job(result.ExpOutages)
		jobs = append(jobs, p.spread(job, systems, size(p, 3, 40), 100)...)
	}
	return jobs
}

// runOutage runs the trials of the outage that the job's scenario names.
func (j Job) runOutage(t *testing.T, sys system.System) *result.Set {
	catalog := outages.All()
	i := slices.IndexFunc(catalog, func(o outages.Outage) bool { return o.Name == j.Key.Scenario })
	if i < 0 {
		t.Fatalf("no outage is called %q", j.Key.Scenario)
	}
	on := outages.System{Stock: !sys.Layer, Scale: sys.Scale}
	if sys.Layer {
		// With the slowest time-outs, the map shows any outage that is left to raft's timers.
		on.Scale = outages.ConsulScale
	}
	set, recovered := new(result.Set), false
	for trial := j.First; trial < j.First+j.Trials && (recovered || trial < j.First+hopeless); trial++ {
		synctest.Test(t, func(t *testing.T) {
			r := catalog[i].Measure(on, uint64(trial))
			for _, violation := range r.Violations {
				t.Errorf("trial %d: %s", trial, violation)
			}
			row := result.Recovery{Key: j.Key, Trial: trial, Outcome: result.GaveUp, Ms: stats.Millis(r.Took)}
			if r.Ended {
				row.Outcome, recovered = result.Recovered, true
			}
			set.Recoveries = append(set.Recoveries, row)
		})
	}
	return set
}
