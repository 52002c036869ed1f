package report

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

func floors() *result.Set {
	s := new(result.Set)
	add := func(scenario, sys string, percent, ms float64) {
		k := key(result.ExpRealFloor, scenario, 3, sys)
		s.Idles = append(s.Idles, result.Idle{Key: k, ClusterPercent: percent})
		s.Failovers = append(s.Failovers, result.Failover{Key: k, Outcome: result.Replaced, LeaderMs: ms})
	}
	add(result.Loopback, system.Stock, 2, 1500)
	add(result.WithFloor(200*time.Millisecond), system.Default, 3, 210)
	return s
}

func TestFloorTableSetsIdleTimeAgainstFailoverTime(t *testing.T) {
	s := overheads()
	s.Add(floors())
	text := New(s).Markdown()
	wantLine(t, text, "Stock raft", "1", "2.00", missing, "1500", "1500")
	wantLine(t, text, "200 ms", "1", "3.00", "1.50", "210", "210")
	// These rows must stay out of the other table of idle clusters.
	wantLine(t, text, "cluster of 3", "Default", "2", "2.50", "1.25 (1.25 to 1.25)")
}

func TestLargeWritesHaveARow(t *testing.T) {
	s := overheads()
	for i := range s.Bursts {
		if s.Bursts[i].Op == result.Write {
			s.Bursts[i].Op = result.LargeWrite
		}
	}
	text := New(s).Markdown()
	wantLine(t, text, "writes of 512 KiB", "Default", "2", "1800", "0.900 (0.900 to 0.900)")
}
