package report

import (
	"fmt"
	"slices"
	"strings"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/outages"
)

// mapSystems are the columns of the outage map.
var mapSystems = []struct{ name, short, label string }{
	{system.Stock, "Stock", "Stock raft"},
	{system.Consul, "Consul", "Stock × 5 (Consul)"},
	{system.Default, "Plugin", "Plugin, with Consul's time-outs"},
}

// recoveries are the trials of one system in one outage.
type recoveries []result.Recovery

func (f figures) recoveries(outage, sys string) recoveries {
	return result.Select(f.Recoveries, result.Key{Scenario: outage, System: sys})
}

// times counts a trial in which the client gave up as if it had ended then.
func (r recoveries) times() []float64 {
	return result.Column(r, func(row result.Recovery) float64 { return row.Ms })
}

func (r recoveries) mean() float64 { return stats.Mean(r.times()) }
func (r recoveries) p99() float64  { return stats.Quantile(r.times(), 0.99) }

// gaveUp reports whether the mean is only a lower bound.
func (r recoveries) gaveUp() bool {
	return slices.ContainsFunc(r, func(row result.Recovery) bool { return row.Outcome == result.GaveUp })
}

// mappedOutages returns the names of those that were measured, in the catalog's order.
func (f figures) mappedOutages() (names []string) {
	for _, o := range outages.Mapped() {
		if len(f.recoveries(o.Name, "")) > 0 {
			names = append(names, o.Name)
		}
	}
	return names
}

// tailName admits that the p99 of fewer than 100 trials is their worst.
func (f figures) tailName() string {
	if slices.ContainsFunc(f.Recoveries, func(row result.Recovery) bool { return row.Trial >= 99 }) {
		return "p99"
	}
	return "p99 (worst)"
}

func (f figures) mapTable() *table {
	t := newTable(1, "Outage")
	for _, sys := range mapSystems {
		t.header = append(t.header, sys.short+": mean", f.tailName())
	}
	t.header = append(t.header, "Trials")
	for _, name := range f.mappedOutages() {
		cells, counts := []string{name}, []string(nil)
		for _, sys := range mapSystems {
			r := f.recoveries(name, sys.name)
			cells = append(cells, above(r.gaveUp(), figure(r.mean())), above(r.p99() >= stats.Millis(outages.Limit), figure(r.p99())))
			counts = append(counts, fmt.Sprint(len(r)))
		}
		if len(slices.Compact(slices.Clone(counts))) == 1 {
			counts = counts[:1]
		}
		t.add(append(cells, strings.Join(counts, " / "))...)
	}
	return t
}

// above marks a figure that is only a lower bound.
func above(bound bool, figure string) string {
	if bound {
		return "> " + figure
	}
	return figure
}
