package outage

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/outages"
)

const seeds = 4

func TestOutages(t *testing.T) {
	for _, o := range outages.All() {
		t.Run(o.Name, func(t *testing.T) {
			t.Parallel()
			harness.QuickOnlyIf(t, o.Mapped)
			plugin := measure(t, o, outages.System{Scale: outages.ConsulScale})
			line := fmt.Sprintf("target %v; plugin: %v", o.Target, plugin)
			if harness.BesideStock() {
				line += fmt.Sprintf("; stock: %v", measure(t, o, outages.System{Stock: true, Scale: outages.ConsulScale}))
			}
			t.Log(line)
			// The one trial of a quick run says too little about the mean.
			if plugin.never > 0 || !harness.Quick() && plugin.took.Mean() > o.Target {
				t.Error("the target is missed")
			}
		})
	}
}

func TestNamesAreDistinct(t *testing.T) {
	seen := map[string]bool{}
	for _, o := range outages.All() {
		if seen[o.Name] {
			t.Errorf("two outages are called %q", o.Name)
		}
		seen[o.Name] = true
	}
}

// A sample is the trials of one system. Those that never ended are only counted.
type sample struct {
	took  harness.Durations
	never int
}

func (s sample) String() string {
	if len(s.took) == 0 {
		return "never"
	}
	text := fmt.Sprintf("mean %v, max %v", s.took.Mean().Round(time.Millisecond), s.took.Max().Round(time.Millisecond))
	if s.never > 0 {
		text += fmt.Sprintf(", and %d never", s.never)
	}
	return text
}

func measure(t *testing.T, o outages.Outage, sys outages.System) (s sample) {
	trials := seeds
	if harness.Quick() {
		trials = 1
	}
	for seed := range uint64(trials * harness.Scale()) {
		synctest.Test(t, func(t *testing.T) {
			r := o.Measure(sys, seed)
			for _, violation := range r.Violations {
				t.Errorf("seed %d: %s", seed, violation)
			}
			if r.Ended {
				s.took = append(s.took, r.Took)
			} else {
				s.never++
			}
		})
	}
	return s
}
