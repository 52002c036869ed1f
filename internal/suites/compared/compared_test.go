package compared

import (
	"flag"
	"fmt"
	"maps"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

var (
	schedules = flag.Uint64("schedules", 0, "how many schedules to compare (default 12, or 2 with -race or -short)")
	first     = flag.Uint64("first", 0, "the seed of the first schedule")
	timeline  = flag.Bool("timeline", false, "log all figures, and the timeline of a run on each side; the plugin's is its worst")
	raftLog   = flag.Bool("raftlog", false, "add raft's own log to the timelines")
	control   = flag.Bool("control", false, "run stock raft on both sides, with no allowances, to count false alarms")
)

const (
	// The first so many schedules are what CI runs. They meet all that hosts use and operators do.
	defaultRun = 12
	// So many schedules are sure to draw every kind of fault and of cluster.
	longRun = 200
)

// The default run adds three rare situations: a vote that meets dead connections while UDP is blocked, a
// voter that has moved away from a silent address, and a former leader that is still busy with its NotifyCh.
var rare = []uint64{178, 218, 241}

// tally adds up what the schedules did, to show that they did something.
type tally struct {
	mu     sync.Mutex
	counts map[string]float64
}

func (t *tally) add(what string, n float64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.counts[what] += n
}

func TestCompared(t *testing.T) {
	var seeds []uint64
	switch {
	case *schedules != 0:
	case harness.Quick():
		*schedules = 2
	default:
		*schedules, seeds = defaultRun, slices.Clone(rare)
	}
	for seed := range *schedules {
		seeds = append(seeds, *first+seed)
	}
	// Each of raft's connections allocates half a megabyte.
	defer debug.SetGCPercent(debug.SetGCPercent(800))
	totals := &tally{counts: map[string]float64{"uses of the backstop": 0, "schedules that failed": 0}}
	t.Run("seed", func(t *testing.T) {
		for _, seed := range seeds {
			t.Run(fmt.Sprint(seed), func(t *testing.T) {
				t.Parallel()
				simcluster.NameSeedInPanics(seed)
				compareSchedule(t, drawSchedule(seed), totals)
			})
		}
	})
	for _, what := range slices.Sorted(maps.Keys(totals.counts)) {
		t.Logf("%8.0f %s", totals.counts[what], what)
	}
	var wanted []string
	if *schedules >= longRun || *first == 0 && *schedules >= defaultRun {
		wanted = append(wanted, gapFree, batched)
		for _, k := range hostKinds {
			wanted = append(wanted, k.String())
		}
	}
	if *schedules >= longRun {
		wanted = slices.AppendSeq(wanted, maps.Keys(shape{}.traits()))
		for _, k := range kinds {
			wanted = append(wanted, k.String())
		}
	}
	for _, what := range wanted {
		if totals.counts[what] == 0 {
			t.Errorf("the schedules never got as far as: %s", what)
		}
	}
}

func compareSchedule(t *testing.T, sch schedule, totals *tally) {
	c := compare(func(stock bool, trial int) run {
		r := sch.perform(t, stock || *control, trial)
		if *control {
			for _, each := range r.readings {
				clear(each.allowed)
			}
		}
		return r
	})
	totals.count(sch, c)

	shown := c.plugin[0]
	for _, topic := range c.worse {
		t.Errorf("worse than stock in %s", c.describe(topic))
	}
	if len(c.worse) > 0 {
		shown = worstRun(c.plugin, c.worse[0])
	}
	for _, r := range c.plugin {
		faults := slices.Concat(r.violations, r.backstops)
		// Stock is no excuse for a group that has the plugin throughout.
		if span, is := r.stuckIn(); is && len(sch.shape.stock) == 0 && !*control {
			faults = append(faults, "stuck though a quorum could work, in "+c.describe(topic{span, stuck}))
		}
		if len(faults) > 0 {
			t.Error(strings.Join(faults, "\n"))
			shown = r
			break
		}
	}
	if t.Failed() {
		totals.add("schedules that failed", 1)
	}
	if t.Failed() || *timeline {
		t.Log(sch)
	}
	if *timeline {
		for _, topic := range c.topics() {
			t.Log(c.describe(topic))
		}
		t.Logf("stock:\n%s", strings.Join(c.stock[0].timeline, "\n"))
		t.Logf("plugin:\n%s", strings.Join(shown.timeline, "\n"))
	}
}

// count takes its figures from the first run on each side, so that each schedule weighs the same.
func (t *tally) count(sch schedule, c comparison) {
	t.add("schedules", 1)
	t.add("runs a side", float64(len(c.plugin)))
	if len(c.plugin) > 1 {
		t.add("schedules that were run again", 1)
	}
	for trait, has := range sch.shape.traits() {
		if has {
			t.add(trait, 1)
		}
	}
	for _, k := range c.plugin[0].done {
		if k != "" {
			t.add(k.String(), 1)
		}
	}
	t.add("handovers by Rebalance", float64(c.plugin[0].handovers))
	for a := range c.excused() {
		t.add("as documented: "+string(a), 1)
	}
	for _, r := range c.plugin {
		t.add("uses of the backstop", float64(len(r.backstops)))
	}
	for side, r := range map[string]run{"plugin": c.plugin[0], "stock": c.stock[0]} {
		for _, each := range r.readings {
			if each.figure != connections && !each.overlaps {
				t.add(fmt.Sprintf("total: %s, %s", each.figure, side), each.value)
			}
		}
	}
}
