package scenario

import (
	"fmt"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
)

// A connection that is closed still delivers its last append, after the snapshot that has replaced it. That append holds
// a past membership, in which the follower would have a quorum that the group has not.
func TestAppendThatASnapshotHasOvertakenPutsNoPastMembershipBack(t *testing.T) {
	// The plugin gives a pipeline up after the first of these, and raft's transport after the second.
	for _, cut := range []time.Duration{2 * time.Second, 12 * time.Second} {
		t.Run(fmt.Sprint("a cut of ", cut), func(t *testing.T) {
			t.Parallel()
			harness.Simulate(t, options{RTT: 10 * ms, RestoreTime: 3 * time.Second}, func(s *Sim) {
				leader, f, joiners := s.Incumbent, s.Follower(), []*node{s.Add(), s.Add()}
				s.Must(leader.Write("k", "old", time.Second))
				time.Sleep(20 * ms)
				healed := time.After(cut)
				s.Split(f)
				s.Must(leader.Raft().AddNonvoter(joiners[0].ID, joiners[0].Addr, 0, 0).Error())
				for range 4 { // these fill the pipeline, so it carries no later membership
					s.Must(leader.Write("k", "v", time.Second))
				}
				for _, n := range joiners {
					n.Start()
					s.Must(leader.Raft().AddVoter(n.ID, n.Addr, 0, 0).Error())
				}
				for _, n := range s.Without(f) {
					n.FSM().RestoreTime = 0
				}
				s.Must(leader.RestoreBackup("k", "backup", 0))
				<-healed
				s.Net.HealAll()
				time.Sleep(20 * time.Second)

				s.Must(leader.Write("k", "new", time.Second))
				s.Eventually(15*time.Second, "the follower has the whole log", func() bool { return f.Raft().LastIndex() == leader.Raft().LastIndex() })
				if voters := raftfacts.Voters(f.Raft().GetConfiguration().Configuration().Servers); voters != 5 {
					s.Errorf("the follower knows %d voters of 5", voters)
				}
			})
		})
	}
}

// Its raft would elect it unasked, if its timer had run out while the main loop was busy with the snapshot.
func TestFounderOnADiskFromItsTimeAloneHearsTheLeaderThroughASnapshotThatFails(t *testing.T) {
	for name, meanwhile := range map[string]func(s *Sim, founder *node){
		"a short cut": func(s *Sim, founder *node) {
			s.Split(founder)
			time.Sleep(450 * ms)
			s.Net.HealAll()
		},
		"a transfer": func(s *Sim, founder *node) {
			heir := s.Without(founder, s.Incumbent)[0]
			s.Must(s.Incumbent.Raft().LeadershipTransferToServer(heir.ID, heir.Addr).Error())
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Trials(t, 6, options{Voters: 1, RTT: 10 * ms, Raft: trailing(2)}, func(s *Sim) {
				founder := s.Incumbent
				backup := founder.Image()
				grow(s, 2)
				founder.Kill()
				for range 10 {
					s.Must(s.Incumbent.Write("k", "new", time.Second))
				}
				time.Sleep(200 * ms)
				for _, n := range s.Without(founder) {
					s.Must(n.Raft().Snapshot().Error())
				}
				founder.Revert(backup)
				founder.Disk.SetLatency(5 * ms)
				founder.FSM().RestoreTime = 4 * time.Second
				founder.FSM().FailRestores(1)
				time.Sleep(1500 * ms)
				meanwhile(s, founder)
				for range 4000 {
					if time.Sleep(ms); founder.Raft().State() != raft.Follower {
						s.Fatalf("the founder is a %v", founder.Raft().State())
					}
				}
			})
		})
	}
}
