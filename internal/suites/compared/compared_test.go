package compared

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/campaign"
)

var (
	timeline = flag.Bool("timeline", false, "log all figures, and the timeline of a run on each side; the plugin's is its worst")
	raftLog  = flag.Bool("raftlog", false, "add raft's own log to the timelines")
	control  = flag.Bool("control", false, "run stock raft on both sides, with no allowances, to count false alarms")
)

// The default run adds three rare situations: a vote that meets dead connections while UDP is blocked, a voter that
// has moved away from a silent address, and a vote that comes behind an append to a follower whose snapshot has stopped.
var rare = []uint64{178, 218, 1859}

func TestCompared(t *testing.T) {
	totals := campaign.Run(t, 2, compareSchedule, rare...)
	if *control { // stock raft has no Drain
		return
	}
	if totals.CoversDefault() {
		totals.Want(gapFree, batched)
		totals.WantFaults(hostKinds...)
	}
	if totals.Long() {
		totals.Want(slices.Collect(maps.Keys(shape{}.traits()))...)
		totals.WantFaults(kinds...)
	}
}

func compareSchedule(t *testing.T, seed uint64, totals *campaign.Tally) {
	sch := drawSchedule(seed)
	c := compare(func(stock bool, trial int) run {
		r := sch.perform(t, stock || *control, trial)
		if *control {
			for _, each := range r.readings {
				clear(each.allowed)
			}
		}
		return r
	})
	count(totals, sch, c)

	shown := c.plugin[0]
	for _, topic := range c.worse {
		t.Errorf("worse than stock in %s", c.describe(topic))
	}
	if len(c.worse) > 0 {
		shown = worstRun(c.plugin, c.worse[0])
	}
	for _, r := range c.plugin {
		faults := slices.Concat(r.violations, r.backstops)
		// Stock is no excuse for a group that has the plugin throughout, except where the guarantees say so.
		asStock := len(sch.shape.stock) > 0 || r.deadSnapshot || sch.shape.unguarded && r.hungDisk
		if span, is := r.stuckIn(); is && !asStock && !*control {
			faults = append(faults, "stuck though a quorum could work, in "+c.describe(topic{span, stuck}))
		}
		if len(faults) > 0 {
			t.Error(strings.Join(faults, "\n"))
			shown = r
			break
		}
	}
	if t.Failed() {
		totals.Add("schedules that failed", 1)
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
func count(totals *campaign.Tally, sch schedule, c comparison) {
	totals.AddSchedule(sch.shape.traits())
	totals.Add("schedules that failed", 0) // so that the tally shows it
	totals.Add("runs a side", float64(len(c.plugin)))
	if len(c.plugin) > 1 {
		totals.Add("schedules that were run again", 1)
	}
	for _, k := range c.plugin[0].done {
		if k != "" {
			totals.Did(k)
		}
	}
	totals.Add("handovers by Rebalance", float64(c.plugin[0].handovers))
	totals.Add("handovers for a stall", float64(c.plugin[0].stalls))
	for a := range c.excused() {
		totals.Add("as documented: "+string(a), 1)
	}
	for _, r := range c.plugin {
		totals.Add("uses of the backstop", float64(len(r.backstops)))
	}
	for side, r := range map[string]run{"plugin": c.plugin[0], "stock": c.stock[0]} {
		for _, each := range r.readings {
			if each.figure != connections && !each.overlaps {
				totals.Add(fmt.Sprintf("total: %s, %s", each.figure, side), each.value)
			}
		}
	}
}
