package report

import (
	"testing"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

func recovered() *result.Set {
	s := new(result.Set)
	add := func(outage, sys string, outcome result.Outcome, times ...float64) {
		for trial, ms := range times {
			s.Recoveries = append(s.Recoveries, result.Recovery{Key: key(result.ExpOutages, outage, 3, sys), Trial: trial, Outcome: outcome, Ms: ms})
		}
	}
	add("The leader crashes", system.Stock, result.Recovered, 1000, 2000)
	add("The leader crashes", system.Consul, result.Recovered, 5000, 10_000)
	add("The leader crashes", system.Default, result.Recovered, 30, 40)
	add("A sole voter restarts", system.Stock, result.Recovered, 2000)
	add("A sole voter restarts", system.Stock, result.GaveUp, 60_000)
	add("A sole voter restarts", system.Default, result.Recovered, 0)
	return s
}

func TestOutageMapHidesNoTrialThatNeverEnded(t *testing.T) {
	text := New(recovered()).Markdown()
	wantLine(t, text, "Outage", "Stock: mean", "p99 (worst)")
	wantLine(t, text, "The leader crashes", "1500", "2000", "7500", "10000", "35", "40", "2")
	wantLine(t, text, "A sole voter restarts", "> 31000", "> 60000", missing, missing, "0", "0", "2 / 0 / 1")
}
