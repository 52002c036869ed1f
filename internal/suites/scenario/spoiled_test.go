package scenario

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// The leader wakes while its successor writes its term, gives the other voter one more
// entry, and steps down on the successor's answer. The successor is then refused.
func TestLeaderThatWakesDuringTheElectionCostsNoStockTimeout(t *testing.T) {
	t.Parallel()
	var took harness.Durations
	harness.Trials(t, 20, options{}, func(s *Sim) {
		for _, n := range s.Nodes {
			n.Disk.SetLatency(10 * ms)
		}
		s.Steady()
		began := time.Now()
		s.Pause(s.Between(50*ms, 75*ms), s.Incumbent)
		time.Sleep(100 * ms)
		s.Outage()
		took = append(took, time.Since(began))
	})
	wantAtMost(t, took, 900*ms)
}

// The dead leader's last entries arrive once the successor has stood. They end its
// suspicion, and put the other voter's log ahead.
func TestLateEntriesOfADeadLeaderCostNoStockTimeout(t *testing.T) {
	t.Parallel()
	var took harness.Durations
	harness.Trials(t, 40, options{}, func(s *Sim) {
		for _, n := range s.Nodes {
			n.Disk.SetLatency(20 * ms)
		}
		s.Busy()
		for _, f := range s.Followers() {
			s.Net.SetLink(s.Incumbent.Host, f.Host, simnet.Link{Delay: s.Between(45*ms, 75*ms)})
		}
		time.Sleep(12 * ms)
		for _, n := range s.Nodes {
			if status := n.Transport().Status(); !status.Armed {
				s.Fatal(n.ID, " is not armed: ", status.Reason)
			}
		}
		s.Incumbent.Kill()
		for _, f := range s.Without(s.Incumbent) {
			s.Net.SetLink(s.Incumbent.Host, f.Host, simnet.Link{Delay: ms / 2})
		}
		_, d := s.Successor()
		took = append(took, d)
	})
	wantAtMost(t, took, 900*ms)
}
