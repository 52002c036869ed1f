package scenario

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
)

// Stock raft brings these followers up to date with a snapshot that ends before their last index, so the plugin must let that through.

func wantToCountForTheQuorum(s *Sim, f *node) {
	leader := s.Leader()
	s.Without(leader, f)[0].Kill()
	s.Must(leader.Write("k", "new", 15*time.Second))
	s.Eventually(time.Second, "the follower has the write", func() bool {
		got, _ := f.FSM().Get("k")
		return got == "new"
	})
}

func TestRecoveredServerThatHadTheLongestLogCatchesUp(t *testing.T) {
	for name, opts := range map[string]options{
		"with the plugin":         {},
		"on a store without gaps": {Prepare: withoutGaps},
		"with stock raft":         {Stock: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			opts.RTT = 2 * ms
			harness.Trials(t, 2, opts, func(s *Sim) {
				longest := s.Incumbent
				s.Must(longest.Write("k", "old", time.Second))
				time.Sleep(300 * ms)
				s.Split(longest)
				burst(longest, 1)
				time.Sleep(10 * ms)
				for _, n := range s.Nodes {
					n.Kill()
				}
				s.Net.HealAll()
				for _, n := range s.Without(longest) {
					n.Recover(s.Nodes...)
				}
				time.Sleep(6 * time.Second)
				longest.Recover(s.Nodes...)
				time.Sleep(20 * time.Second)
				wantToCountForTheQuorum(s, longest)
			})
		})
	}
}

func TestRepeatedRestoreReachesTheLeaderThatWasInterrupted(t *testing.T) {
	for name, stock := range map[string]bool{"with the plugin": false, "with stock raft": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Trials(t, 2, options{RTT: 20 * ms, Stock: stock}, func(s *Sim) {
				first := s.Incumbent
				s.Must(first.Write("k", "old", time.Second))
				time.Sleep(300 * ms)
				s.Split(first)
				burst(first, 10)
				time.Sleep(5 * ms)
				if first.RestoreBackup("k", "backup", 0) == nil {
					s.Fatal("a leader that is cut off has finished a restore")
				}
				time.Sleep(6 * time.Second)
				s.Net.HealAll()
				time.Sleep(20 * time.Second)
				s.Must(s.Leader().RestoreBackup("k", "backup", 0))
				time.Sleep(20 * time.Second)
				wantToCountForTheQuorum(s, first)
			})
		})
	}
}
