// Package campaign runs a suite's schedules of faults, seed by seed, and checks that they did what they claim.
package campaign

import (
	"flag"
	"fmt"
	"maps"
	"runtime/debug"
	"slices"
	"sync"
	"testing"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

var (
	schedules = flag.Uint64("schedules", 0, "how many fault schedules to run (default 12, or fewer with -race or -short)")
	first     = flag.Uint64("first", 0, "the seed of the first schedule")
)

const (
	// The first so many schedules are what CI runs. They meet all that hosts use and operators do.
	defaultRun = 12
	// So many schedules are sure to draw every kind of fault and of cluster.
	longRun = 200
)

// A Tally adds up what the schedules did, to show that they did something.
type Tally struct {
	// Schedules is how many the run has, apart from rare ones.
	Schedules uint64

	t      *testing.T
	mu     sync.Mutex
	counts map[string]float64
}

// Run plays the schedules that the flags ask for, in parallel, and logs their tally.
// By default it plays the rare seeds too, or only a quick few with -race or -short.
func Run(t *testing.T, quick uint64, play func(t *testing.T, seed uint64, totals *Tally), rare ...uint64) *Tally {
	totals := &Tally{Schedules: *schedules, t: t, counts: make(map[string]float64)}
	var seeds []uint64
	switch {
	case *schedules != 0:
	case harness.Quick():
		totals.Schedules = quick
	default:
		totals.Schedules, seeds = defaultRun, slices.Clone(rare)
	}
	for seed := range totals.Schedules {
		seeds = append(seeds, *first+seed)
	}
	// Each of raft's connections allocates half a megabyte.
	defer debug.SetGCPercent(debug.SetGCPercent(800))
	t.Run("seed", func(t *testing.T) {
		for _, seed := range seeds {
			t.Run(fmt.Sprint(seed), func(t *testing.T) {
				t.Parallel()
				simcluster.NameSeedInPanics(seed)
				play(t, seed, totals)
			})
		}
	})
	for _, what := range slices.Sorted(maps.Keys(totals.counts)) {
		t.Logf("%8.0f %s", totals.counts[what], what)
	}
	return totals
}

// Add adds to a count.
func (y *Tally) Add(what string, n float64) {
	y.mu.Lock()
	defer y.mu.Unlock()
	y.counts[what] += n
}

// Did counts one fault.
func (y *Tally) Did(k fault.Kind) { y.Add(k.String(), 1) }

// AddSchedule counts one schedule, and each trait that its cluster has.
func (y *Tally) AddSchedule(traits map[string]bool) {
	y.Add("schedules", 1)
	for trait, has := range traits {
		if has {
			y.Add(trait, 1)
		}
	}
}

// Long reports whether the run must have drawn everything.
func (y *Tally) Long() bool { return y.Schedules >= longRun }

// CoversDefault reports whether the run must have drawn all that CI's does.
func (y *Tally) CoversDefault() bool { return y.Long() || *first == 0 && y.Schedules >= defaultRun }

// Want fails the finished run for each thing that it never counted.
func (y *Tally) Want(wanted ...string) {
	y.t.Helper()
	for _, what := range wanted {
		if y.counts[what] == 0 {
			y.t.Errorf("the schedules never got as far as: %s", what)
		}
	}
}

// WantFaults is [Tally.Want] for faults.
func (y *Tally) WantFaults(kinds ...fault.Kind) {
	y.t.Helper()
	for _, k := range kinds {
		y.Want(k.String())
	}
}
