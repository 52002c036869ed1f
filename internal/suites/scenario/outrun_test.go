package scenario

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
)

// Stock raft takes the leader's older snapshot at once. At its next start it loads its own again, and skips the entries up to there.
func TestRecoveredServerThatHadTheLongestLogWaitsForASnapshotThatIsAsLong(t *testing.T) {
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
		s.Must(s.Leader().Raft().Snapshot().Error()) // of a later term, but it too ends before that server's own
		time.Sleep(20 * time.Second)
		if got, _ := longest.FSM().Get("k"); got != "burst" {
			s.Fatalf("it has taken an older snapshot, and holds %q", got)
		}

		for range 10 {
			s.Must(s.Leader().Write("other", "value", time.Second))
		}
		s.Must(s.Leader().Raft().Snapshot().Error())
		time.Sleep(20 * time.Second)
		longest.Restart()
		time.Sleep(5 * time.Second)
		wantReadsEverywhere(s, "recovered")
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
