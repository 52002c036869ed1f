package report

import (
	"fmt"
	"math"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

// p99Sample is the least sample that, 19 times in 20, reaches the true p99 at all.
const p99Sample = 300

// lived sums one figure over a system's lives.
func (f figures) lived(experiment, sys string, of func(result.Life) float64) float64 {
	rows := result.Select(f.Lives, result.Key{Experiment: experiment, System: sys})
	if len(rows) == 0 {
		return math.NaN()
	}
	return stats.Sum(result.Column(rows, of))
}

func lifeSeconds(r result.Life) float64 { return r.Seconds }
func needless(r result.Life) float64    { return float64(r.Needless) }
func handovers(r result.Life) float64   { return float64(r.Handovers) }
func unavailable(r result.Life) float64 { return r.UnavailableS }
func outageMs(r result.Outage) float64  { return r.Ms }

// span formats a number of seconds in the largest unit that divides it.
func span(seconds float64) string {
	switch {
	case math.Mod(seconds, 3600) == 0:
		return figure(seconds/3600) + " h"
	case math.Mod(seconds, 60) == 0:
		return figure(seconds/60) + " min"
	}
	return figure(seconds) + " s"
}

func (f figures) lifeTable() *table {
	t := newTable(1, "System", "Length", "Needless elections", "Handovers for a disk", "Seconds unavailable", "Of these, with no failure")
	for _, sys := range system.All {
		if length := f.lived(result.ExpLife, sys.Name, lifeSeconds); length > 0 {
			total := f.lived(result.ExpLife, sys.Name, unavailable)
			failed := stats.Sum(result.Column(result.Select(f.Outages, result.Key{Experiment: result.ExpLife, System: sys.Name}), outageMs)) / 1000
			t.add(sys.Label, span(length), figure(f.lived(result.ExpLife, sys.Name, needless)), figure(f.lived(result.ExpLife, sys.Name, handovers)), fixed(total, 1), fixed(max(total-failed, 0), 1))
		}
	}
	return t
}

func (f figures) restartTable() *table {
	t := newTable(1, "System", "Length", "Needless elections", "Of these, at a restart", "Seconds unavailable",
		"Mean outage: a follower restarts", "The leader restarts", "All restart")
	for _, sys := range system.All {
		lived := func(of func(result.Life) float64) float64 { return f.lived(result.ExpLifeRestarts, sys.Name, of) }
		if math.IsNaN(lived(lifeSeconds)) {
			continue
		}
		restarts := result.Select(f.Restarts, result.Key{System: sys.Name})
		atRestarts := stats.Sum(result.Column(restarts, func(r result.Restart) float64 { return float64(r.Needless) }))
		cells := []string{sys.Label, span(lived(lifeSeconds)), figure(lived(needless)), figure(atRestarts), fixed(lived(unavailable), 1)}
		for _, servers := range []string{result.Follower, result.Leader, result.AllServers} {
			rows := result.Where(restarts, func(r result.Restart) bool { return r.Servers == servers })
			cells = append(cells, unit(figure(stats.Mean(result.Column(rows, func(r result.Restart) float64 { return r.Ms }))), " ms"))
		}
		t.add(cells...)
	}
	return t
}

func (f figures) outageTable() *table {
	t := newTable(2, "Failure", "System", "Failures", "Mean outage", "p99, or the worst")
	for _, failure := range []string{result.Crash, result.PowerLoss} {
		for _, sys := range system.All {
			rows := result.Where(result.Select(f.Outages, result.Key{Experiment: result.ExpLife, System: sys.Name}), func(r result.Outage) bool { return r.Failure == failure })
			if len(rows) == 0 {
				continue
			}
			times := result.Column(rows, outageMs)
			tail := "worst " + figure(stats.Quantile(times, 1))
			if len(times) >= p99Sample {
				tail = "p99 " + figure(stats.Quantile(times, 0.99))
			}
			t.add(failure, sys.Label, fmt.Sprint(len(times)), figure(stats.Mean(times)), tail)
		}
	}
	return t
}

// needlessColumn returns the headline's title and cells. A system that ran for
// another time than the title's says so.
func (f figures) needlessColumn(systems []system.System) (title string, cells []string) {
	var longest float64
	for _, sys := range systems {
		if length := f.lived(result.ExpLife, sys.Name, lifeSeconds); length > longest {
			longest = length
		}
	}
	for _, sys := range systems {
		cell := figure(f.lived(result.ExpLife, sys.Name, needless))
		if length := f.lived(result.ExpLife, sys.Name, lifeSeconds); length < longest {
			cell += " in " + span(length)
		}
		cells = append(cells, cell)
	}
	return fmt.Sprintf("Needless elections in %s of stalls, 3 nodes", span(longest)), cells
}
