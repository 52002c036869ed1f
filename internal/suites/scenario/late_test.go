package scenario

import (
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func votersOf(n *node) int {
	return raftfacts.Voters(n.Raft().GetConfiguration().Configuration().Servers)
}

// A connection that is closed still delivers its last append, after the snapshot that has replaced it. That append holds
// a past membership, in which the follower would have a quorum that the group has not.
func TestAppendThatASnapshotHasOvertakenPutsNoPastMembershipBack(t *testing.T) {
	// The pipeline outlasts the short cut, and raft's transport gives it up in the long one.
	for name, tc := range map[string]struct {
		cut, restore time.Duration
		secondFails  bool
	}{
		"a short cut":                  {2 * time.Second, 3 * time.Second, false},
		"a long cut":                   {12 * time.Second, 3 * time.Second, false},
		"a second snapshot that fails": {2 * time.Second, 0, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Trials(t, 2, options{RTT: 10 * ms}, func(s *Sim) {
				leader, f, joiners := s.Incumbent, s.Follower(), []*node{s.Add(), s.Add()}
				f.FSM().RestoreTime = tc.restore
				s.Must(leader.Write("k", "old", time.Second))
				time.Sleep(20 * ms)
				healed := time.After(tc.cut)
				s.Split(f)
				s.Must(leader.Raft().AddNonvoter(joiners[0].ID, joiners[0].Addr, 0, 0).Error())
				for range 4 { // these fill the pipeline, so it carries no later membership
					s.Must(leader.Write("k", "v", time.Second))
				}
				for _, n := range joiners {
					n.Start()
					s.Must(leader.Raft().AddVoter(n.ID, n.Addr, 0, 0).Error())
				}
				s.Must(leader.RestoreBackup("k", "backup", 0))
				<-healed
				s.Net.HealAll()
				s.Eventually(time.Minute, "the follower has the snapshot's membership", func() bool { return votersOf(f) == 5 })
				if tc.secondFails {
					f.FSM().FailRestores(1 << 20)
					s.Must(leader.RestoreBackup("k", "second", 0))
				}
				for range 1000 {
					if time.Sleep(10 * ms); votersOf(f) != 5 {
						s.Fatalf("the follower has gone back to %d voters of 5", votersOf(f))
					}
				}
			})
		})
	}
}

// An attempt that was left to dial would reach the follower's next run, which knows of no snapshot.
func TestAppendWithAMembershipIsNotLeftToArriveBehindASnapshot(t *testing.T) {
	for name, endTheCall := range map[string]func(leader, f *node){
		"a transfer that fails":      func(leader, f *node) { _ = leader.Raft().LeadershipTransferToServer(f.ID, f.Addr).Error() },
		"the plugin is switched off": func(leader, _ *node) { _ = leader.Transport().SetMode(dynatune.ModeOff) },
		"writes that fail":           func(_, f *node) { f.Disk.Fail() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Simulate(t, options{RTT: 10 * ms, Raft: trailing(2)}, func(s *Sim) {
				leader, f, joiners := s.Incumbent, s.Follower(), []*node{s.Add(), s.Add()}
				s.Must(leader.Write("k", "old", time.Second))
				time.Sleep(200 * ms)
				f.Kill()
				s.Must(leader.Raft().AddNonvoter(joiners[0].ID, joiners[0].Addr, 0, 0).Error())
				time.Sleep(200 * ms)
				s.Split(f)
				f.Restart()
				ended, healed := time.After(2500*ms), time.After(4*time.Second) // between two of the attempt's SYNs
				time.Sleep(400 * ms)
				for _, n := range joiners {
					n.Start()
					s.Must(leader.Raft().AddVoter(n.ID, n.Addr, 0, 0).Error())
				}
				for range 5 {
					s.Must(leader.Write("k", "v", time.Second))
				}
				s.Must(leader.Raft().Snapshot().Error())
				<-ended
				endTheCall(leader, f)
				<-healed
				s.Net.HealAll()
				s.Eventually(time.Minute, "the follower has the snapshot's membership", func() bool { return votersOf(f) == 5 })
				time.Sleep(200 * ms)
				f.Restart()
				time.Sleep(12 * time.Second)
				if votersOf(f) != 5 {
					s.Errorf("the follower has gone back to %d voters of 5", votersOf(f))
				}
			})
		})
	}
}

// The follower that is added again gets a replication of its own, which a snapshot from the earlier one would undo.
func TestFollowerThatIsAddedAgainGetsNoSnapshotFromBefore(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{RTT: 10 * ms, Raft: trailing(2)}, func(s *Sim) {
		leader, f := s.Incumbent, s.Follower()
		write := func(value string) { s.Must(leader.Write("k", value, time.Second)) }
		f.Kill()
		write("missed")
		time.Sleep(200 * ms)
		s.Split(f)
		f.Restart()
		healed := time.After(4 * time.Second) // between two of the append's SYNs
		time.Sleep(time.Second)
		for range 10 {
			write("old")
		}
		s.Must(leader.Raft().Snapshot().Error())
		<-healed
		s.Net.HealAll()
		time.Sleep(time.Second)
		s.Must(leader.Raft().RemoveServer(f.ID, 0, 0).Error())
		s.Must(leader.Raft().AddVoter(f.ID, f.Addr, 0, 0).Error())
		write("new")
		time.Sleep(25 * time.Second)
		if got, _ := f.FSM().Get("k"); got != "new" {
			s.Errorf("the follower has gone back to %q", got)
		}
	})
}

// The leader writes the whole snapshot to a run of the follower's that it has yet to hear of, and a cut holds it up.
// If raft sent it again, the first would arrive after later entries, and a store without gaps would delete those.
func TestSnapshotOnItsWayIsNotGivenUpAtARestart(t *testing.T) {
	t.Parallel()
	var atSnapshot atomic.Pointer[func()]
	opts := options{RTT: 20 * ms, Raft: trailing(2), Prepare: func(n *node) { n.Disk.SetMonotonic(true) }}
	opts.Wrap = func(_ *node, inner *raft.NetworkTransport) raft.Transport {
		return queueing{inner, func() {
			if f := atSnapshot.Swap(nil); f != nil {
				(*f)()
			}
		}}
	}
	harness.Trials(t, 3, opts, func(s *Sim) {
		leader, f, began := s.Incumbent, leaveBehind(s, 10), make(chan struct{})
		split := func() {
			s.Split(f)
			close(began)
		}
		atSnapshot.Store(&split)
		leader.SetSnapshotOpenTime(800 * ms)
		f.Start()
		time.Sleep(300 * ms)
		f.Kill()
		time.Sleep(400 * ms)
		fault.Cut(s.Net, f.Host, s.Without(f), simnet.UDP, fault.BothWays)
		f.Restart()
		<-began
		leader.SetSnapshotOpenTime(0)
		time.Sleep(2 * time.Second)
		s.Net.HealAll()
		s.Eventually(time.Minute, "the follower has the snapshot", func() bool { return f.Raft().AppliedIndex() >= leader.Raft().LastIndex() })
		for range 3 {
			s.Must(leader.Write("k", "new", time.Second))
		}
		time.Sleep(15 * time.Second)
		if stored, _ := f.LastEntry(); stored != leader.Raft().LastIndex() {
			s.Errorf("the follower believes in entry %d, and its disk ends at %d", f.Raft().LastIndex(), stored)
		}
	})
}

// Restore leaves a gap in the leader's log, at which raft sends the snapshot. Raft gets that far only if the entries before the gap are taken.
func TestFollowerWhoseSnapshotHasFailedTakesEarlierEntries(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{RTT: 10 * ms}, func(s *Sim) {
		leader, f := s.Incumbent, s.Follower()
		backup := f.Image()
		for i := range 100 {
			s.Must(leader.Write("k", fmt.Sprint(i), time.Second))
		}
		time.Sleep(200 * ms)
		f.Kill()
		s.Must(leader.RestoreBackup("k", "backup", 0))
		f.Revert(backup)
		f.FSM().FailRestores(1 << 20)
		s.Eventually(time.Minute, "a restore fails", func() bool { return !f.FSM().DamagedSince().IsZero() })
		s.Must(leader.Raft().RemoveServer(f.ID, 0, 0).Error())
		time.Sleep(300 * ms)
		s.Must(leader.Raft().AddNonvoter(f.ID, f.Addr, 0, 0).Error())
		f.FSM().FailRestores(0)
		s.Must(leader.Write("k", "new", time.Second))
		s.Eventually(time.Minute, "the follower has caught up", func() bool {
			got, _ := f.FSM().Get("k")
			return got == "new"
		})
	})
}

// restartQuorum restarts a quorum, whose new leader then waits for the servers that are down.
func restartQuorum(s *Sim, quorum []*node) {
	fault.Killed.Inflict(quorum...)
	for _, n := range quorum {
		n.Restart()
	}
	e, _ := s.Successor()
	s.Incumbent, s.IncumbentTerm = e.Node, e.Term
	time.Sleep(time.Second)
	s.Must(s.Incumbent.Write("k", "newest", time.Second))
	time.Sleep(5 * time.Second)
}

// The first founder gets the append that was held while it was down, whose commit index is as old as its log.
// Stock raft's timer outlasts the cut.
func TestFoundersDoNotElectEachOtherInAGroupThatHasGrown(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 2, options{RTT: 10 * ms, Raft: trailing(2)}, func(s *Sim) {
		leader, founders := s.Incumbent, s.Followers()
		s.Must(leader.Write("k", "old", time.Second))
		time.Sleep(300 * ms)
		backup := founders[1].Image()
		founders[0].Kill()
		time.Sleep(time.Second)
		for range 3 {
			n := s.Add()
			n.Start()
			s.Must(leader.Raft().AddVoter(n.ID, n.Addr, 0, 0).Error())
		}
		founders[1].Kill()
		for range 10 {
			s.Must(leader.Write("k", "new", time.Second))
		}
		s.Must(leader.Raft().Snapshot().Error())
		time.Sleep(5 * time.Second)
		leader.SetSnapshotOpenTime(6 * time.Second)
		founders[0].Restart()
		founders[1].Revert(backup)
		time.Sleep(2500 * ms)
		s.Split(founders...)
		time.Sleep(750 * ms)
		s.WantNoElection()
		s.Net.HealAll()
	})
}

// Its raft would elect it unasked, if its timer had run out while the main loop was busy with the snapshot.
func TestFounderOnADiskFromItsTimeAloneHearsTheLeaderThroughASnapshotThatFails(t *testing.T) {
	cut := func(s *Sim, founder *node) {
		s.Split(founder)
		time.Sleep(450 * ms)
		s.Net.HealAll()
	}
	transfer := func(s *Sim, founder *node) {
		heir := s.Without(founder, s.Incumbent)[0]
		s.Must(s.Incumbent.Raft().LeadershipTransferToServer(heir.ID, heir.Addr).Error())
	}
	for name, tc := range map[string]struct {
		meanwhile func(*Sim, *node)
		restart   bool // the leader's first append then names no commit
	}{
		"a short cut": {cut, false},
		"a transfer":  {transfer, false},
		"a short cut, after the others have restarted": {cut, true},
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
				if tc.restart {
					restartQuorum(s, s.Without(founder))
				}
				founder.Revert(backup)
				founder.Disk.SetLatency(5 * ms)
				founder.FSM().RestoreTime = 4 * time.Second
				founder.FSM().FailRestores(1)
				time.Sleep(1500 * ms)
				tc.meanwhile(s, founder)
				for range 4000 {
					if time.Sleep(ms); founder.Raft().State() != raft.Follower {
						s.Fatalf("the founder is a %v", founder.Raft().State())
					}
				}
			})
		})
	}
}
