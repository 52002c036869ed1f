// Package sim runs the simulated experiments: real nodes on a simulated
// network, in the virtual time of testing/synctest.
package sim

import (
	"fmt"
	"regexp"
	"testing"
	"testing/synctest"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

const ms = time.Millisecond

// A Job is a few trials of one system in one scenario. Each trial has a new
// cluster, and its number is the network's seed.
type Job struct {
	Key           result.Key
	First, Trials int
	// Link is the network at the start.
	Link Link
	// With Steps the network goes through them, and with Life the cluster lives
	// that long under faults. With neither, the leader fails.
	Steps []Step
	Life  time.Duration
	// Series keeps a sample of each second of trial 0.
	Series bool
}

// String names the job in messages and files.
func (j Job) String() string {
	scenario := punctuation.ReplaceAllString(j.Key.Scenario, "-")
	return fmt.Sprintf("%s_%s_%d_%s_%d", j.Key.Experiment, scenario, j.Key.Nodes, j.Key.System, j.First)
}

var punctuation = regexp.MustCompile(`\W+`)

// hopeless is how many clusters must fail to keep a leader or to end an outage,
// with no success before them, for a job to skip its other trials.
const hopeless = 3

// Run runs the job. A breach of safety fails t.
func (j Job) Run(t *testing.T) *result.Set {
	sys, err := system.Named(j.Key.System)
	if err != nil {
		t.Fatal(err)
	}
	if j.Key.Experiment == result.ExpOutages {
		return j.runOutage(t, sys)
	}
	set, unsteady := new(result.Set), 0
	for trial := j.First; trial < j.First+j.Trials; trial++ {
		synctest.Test(t, func(t *testing.T) {
			c, err := boot(sys, j.Key, uint64(trial))
			if err != nil {
				t.Fatal(err)
			}
			c.setLink(j.Link)
			j.measure(c, trial, set)
			for _, violation := range c.close() {
				t.Errorf("trial %d: %s", trial, violation)
			}
		})
		if n := len(set.Failovers); n > 0 && set.Failovers[n-1].Outcome == result.Unsteady {
			if unsteady++; unsteady == hopeless && n == hopeless {
				break
			}
		}
	}
	return set
}

func (j Job) measure(c *cluster, trial int, set *result.Set) {
	if j.Life > 0 {
		j.measureLife(c, trial, set)
		return
	}
	if j.Steps == nil {
		row := c.failover(j.Key, uint64(trial))
		row.Key, row.Trial = j.Key, trial
		set.Failovers = append(set.Failovers, row)
		return
	}
	steps, samples := c.follow(j.Steps)
	for _, row := range steps {
		row.Key, row.Run = j.Key, trial
		set.Steps = append(set.Steps, row)
	}
	if j.Series && trial == 0 {
		for _, row := range samples {
			row.Key = j.Key
			set.Samples = append(set.Samples, row)
		}
	}
}

func (j Job) measureLife(c *cluster, trial int, set *result.Set) {
	faults := drawFaults(uint64(trial), j.Key.Nodes, j.Life)
	if j.Key.Experiment == result.ExpLifeRestarts {
		faults = inOrder(append(faults, drawRestarts(uint64(trial), j.Key.Nodes, j.Life)...))
	}
	life, outages, restarts := c.live(j.Link.RTT, faults, j.Life)
	life.Key, life.Run = j.Key, trial
	set.Lives = append(set.Lives, life)
	for _, row := range outages {
		row.Key, row.Run = j.Key, trial
		set.Outages = append(set.Outages, row)
	}
	for _, row := range restarts {
		row.Key, row.Run = j.Key, trial
		set.Restarts = append(set.Restarts, row)
	}
}
