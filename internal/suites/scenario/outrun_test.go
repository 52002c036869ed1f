package scenario

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
)

func wantToCountForTheQuorum(s *Sim, f *node) {
	leader := s.Leader()
	s.Without(leader, f)[0].Kill()
	s.Must(leader.Write("k", "new", 15*time.Second))
	s.Eventually(time.Second, "the follower has the write", func() bool {
		got, _ := f.FSM().Get("k")
		return got == "new"
	})
}

// Stock raft takes the leader's older snapshot at once. At its next start it loads its own again, and skips the entries up to there.
func TestRecoveredServerThatHadTheLongestLogWaitsForANewSnapshot(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 2, options{RTT: 2 * ms, Prepare: func(n *node) { n.Tracked = true }}, func(s *Sim) {
		longest := s.Incumbent
		s.Must(longest.Write("k", "old", time.Second))
		time.Sleep(300 * ms)
		s.Split(longest)
		burst(longest, 10)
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
		time.Sleep(10 * time.Second)
		s.Must(s.Leader().Write("k", "recovered", time.Second))
		time.Sleep(20 * time.Second)
		if got, _ := longest.FSM().Get("k"); got != "burst" {
			s.Fatalf("it has taken the older snapshot, and holds %q", got)
		}

		s.Must(s.Leader().Raft().Snapshot().Error()) // this one too ends before its own, but in a later term
		time.Sleep(20 * time.Second)
		longest.Restart()
		time.Sleep(5 * time.Second)
		wantReadsEverywhere(s, "recovered")
		wantToCountForTheQuorum(s, longest)
	})
}

// The follower keeps no trailing entries, so after its restart only its own snapshot holds the writes that it has acknowledged.
func TestFollowerWithAnEmptyLogTakesNoSnapshotThatIsOlderThanItsOwn(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{RTT: 10 * ms, Raft: trailing(0)}, func(s *Sim) {
		leader, f := s.Incumbent, s.Follower()
		other := s.Without(leader, f)[0]
		s.Must(leader.Write("k", "old", time.Second))
		s.Must(leader.Raft().Snapshot().Error())
		s.Must(leader.Write("k", "acknowledged", time.Second))
		time.Sleep(300 * ms)
		s.Must(f.Raft().Snapshot().Error())
		f.Restart()
		f.Disk.Fail()
		s.Must(leader.Raft().LeadershipTransferToServer(other.ID, other.Addr).Error())
		time.Sleep(time.Second)
		s.Must(other.Raft().LeadershipTransferToServer(leader.ID, leader.Addr).Error()) // a new term steps back at each failed write
		s.Eventually(time.Minute, "raft falls back on its snapshot", func() bool {
			if got, _ := f.FSM().Get("k"); got != "acknowledged" {
				s.Fatalf("the follower has gone back to %q", got)
			}
			return f.SnapshotLoops()
		})
	})
}

// Stock raft catches up with the repeat's snapshot, although that ends before the entries which the first leader never committed.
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
