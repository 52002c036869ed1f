package scenario

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
)

func withoutGaps(n *node) { n.Disk.SetMonotonic(true) }

func wantEntriesOnDisk(s *Sim, f *node) {
	if stored, _ := f.LastEntry(); stored < f.Raft().LastIndex() {
		s.Fatalf("the follower believes in entry %d, and its disk ends at %d", f.Raft().LastIndex(), stored)
	}
}

// Raft refuses a second copy of the first entries after a snapshot, and is then sent that snapshot again and again.
// No connection breaks here, so stock raft sends them once.
func TestFirstEntriesAfterASnapshotAreNotRepeated(t *testing.T) {
	for name, delay := range map[string]func(s *Sim, f *node, write func()){
		"a rise of the round trip": func(s *Sim, _ *node, write func()) {
			s.SetRTT(420 * ms)
			write()
			time.Sleep(3 * time.Second)
			s.SetRTT(20 * ms)
		},
		"a cut": func(s *Sim, f *node, write func()) {
			write()
			time.Sleep(ms)
			s.Split(f)
			time.Sleep(2 * time.Second)
			s.Net.HealAll()
		},
		"a pause and a slow disk": func(s *Sim, f *node, write func()) {
			f.Disk.SetLatency(time.Second)
			write()
			s.Pause(time.Second, f)
			time.Sleep(2 * time.Second)
			f.Disk.Repair()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Trials(t, 4, options{RTT: 20 * ms, Raft: trailing(2)}, func(s *Sim) {
				f := atSnapshot(s)
				delay(s, f, func() { s.Incumbent.Raft().Apply([]byte("k=new"), 0) })
				s.Eventually(15*time.Second, "the follower has applied the write", func() bool {
					got, _ := f.FSM().Get("k")
					return got == "new"
				})
			})
		})
	}
}

// A snapshot that went by while the plugin was off counts as any other.
func TestFirstEntriesAfterASnapshotFromBeforeTheSwitchAreNotRepeated(t *testing.T) {
	for name, then := range map[string]func(f *node){"in the pipeline from before": func(*node) {}, "after a restart": (*node).Restart} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Trials(t, 2, options{RTT: 20 * ms, Raft: trailing(2), Plugin: inMode(dynatune.ModeObserve)}, func(s *Sim) {
				f := atSnapshot(s)
				switchOn := func() {
					for _, n := range s.Nodes {
						s.Must(n.Transport().SetMode(dynatune.ModeOn))
					}
				}
				switchOn()
				then(f)
				switchOn()
				time.Sleep(5 * time.Second)
				f.Disk.SetLatency(100 * ms)
				s.Incumbent.Raft().Apply([]byte("k=new"), 0)
				time.Sleep(50 * ms)
				s.Split(f)
				time.Sleep(2 * time.Second)
				s.Net.HealAll()
				time.Sleep(15 * time.Second)
				if got, _ := f.FSM().Get("k"); got != "new" || f.SnapshotLoops() {
					s.Errorf("the follower has %q, and is sent the snapshot again and again: %v", got, f.SnapshotLoops())
				}
			})
		})
	}
}

// The follower has restarted, and is slow to store an append. No leader has sent the snapshot at which its log begins.
func TestFirstEntriesAfterARecoveryAreNotRepeated(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 6, options{RTT: 2 * ms, Prepare: withoutGaps}, func(s *Sim) {
		for _, n := range s.Nodes {
			n.Stop()
		}
		for _, n := range s.Nodes {
			n.Recover(s.Nodes...)
		}
		f := s.Nodes[2]
		time.Sleep(200 * ms)
		f.Kill()
		time.Sleep(4 * time.Second)
		s.Dither()
		f.Restart()
		f.Disk.SetLatency(40 * ms)
		time.Sleep(3 * time.Second)
		wantEntriesOnDisk(s, f)
	})
}

// A spy is an inner transport that shows each single append before it sends it.
type spy struct {
	*raft.NetworkTransport
	see func(raft.ServerID, *raft.AppendEntriesRequest)
}

func (s spy) AppendEntries(id raft.ServerID, at raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	s.see(id, req)
	return s.NetworkTransport.AppendEntries(id, at, req, resp)
}

// The leader no longer knows that it has sent the snapshot. A cut delays the answer to the first entries after it.
func TestFirstEntriesAfterAForgottenSnapshotAreNotRepeated(t *testing.T) {
	for name, forget := range map[string]func(s *Sim, leader, f *node){
		"in a later term": func(s *Sim, leader, f *node) {
			other := s.Without(leader, f)[0]
			s.Must(leader.Raft().LeadershipTransferToServer(other.ID, other.Addr).Error())
			time.Sleep(2 * time.Second)
			s.Must(other.Raft().LeadershipTransferToServer(leader.ID, leader.Addr).Error())
		},
		"after the follower was added again": func(s *Sim, leader, f *node) {
			s.Must(leader.Raft().RemoveServer(f.ID, 0, 0).Error())
			time.Sleep(30 * time.Second)
			s.Must(leader.Raft().AddVoter(f.ID, f.Addr, 0, 0).Error())
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var follower atomic.Pointer[node]
			var end atomic.Uint64 // of the snapshot, until the entries after it have left
			opts := options{RTT: 20 * ms, Raft: trailing(80), Prepare: withoutGaps}
			opts.Wrap = func(_ *node, inner *raft.NetworkTransport) raft.Transport {
				return spy{inner, func(id raft.ServerID, req *raft.AppendEntriesRequest) {
					if f := follower.Load(); f != nil && id == f.ID && len(req.Entries) > 0 {
						end.CompareAndSwap(req.PrevLogEntry, 0)
					}
				}}
			}
			harness.Simulate(t, opts, func(s *Sim) {
				leader, f := s.Incumbent, leaveBehind(s, 100)
				f.Restart()
				s.Eventually(time.Minute, "the follower has the snapshot", func() bool { return f.Raft().AppliedIndex() == leader.Raft().LastIndex() })
				time.Sleep(5 * time.Second)
				end.Store(f.Raft().LastIndex())
				f.Kill()
				forget(s, leader, f)
				time.Sleep(3 * time.Second)
				follower.Store(f)
				f.Restart()
				f.Disk.SetLatency(100 * ms)
				s.Eventually(time.Minute, "the first entries have left", func() bool { return end.Load() == 0 })
				time.Sleep(70 * ms)
				s.Split(f)
				time.Sleep(2 * time.Second)
				s.Net.HealAll()
				time.Sleep(15 * time.Second)
				wantEntriesOnDisk(s, f)
				s.Must(leader.Write("k", "new", time.Second)) // a follower that is refused a snapshot keeps its entries, and gets no more
				awaitCaughtUp(s, f, time.Second)
			})
		})
	}
}

// The plugin resumes before TCP does. If raft stepped back at each failed write, it would send a snapshot, and the old pipeline's append would follow it.
func TestWritesThatFailAsACutEndsLoseNoEntries(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 4, options{RTT: 10 * ms, Raft: trailing(20), Prepare: withoutGaps}, func(s *Sim) {
		f := leaveBehind(s, 30)
		f.Restart()
		s.Eventually(time.Minute, "the follower has the snapshot", func() bool { return f.Raft().AppliedIndex() == s.Incumbent.Raft().LastIndex() })
		for range 2 {
			s.Must(s.Incumbent.Write("k", "stored", time.Second))
			time.Sleep(200 * ms)
		}
		s.Split(f)
		s.Must(s.Incumbent.Write("k", "new", time.Second))
		time.Sleep(3500 * ms) // TCP next repeats the append about 3 s later
		f.Disk.Fail()
		s.Net.HealAll()
		time.Sleep(time.Second)
		f.Disk.Repair()
		time.Sleep(15 * time.Second)
		wantEntriesOnDisk(s, f)
		if got, _ := f.FSM().Get("k"); got != "new" || f.SnapshotLoops() {
			s.Errorf("the follower has %q, and is sent the snapshot again and again: %v", got, f.SnapshotLoops())
		}
	})
}

// The follower has stored entries whose answer a cut delays, and the leader's snapshot ends among them. Raft would send it in their place.
func TestEntriesThatTheLeaderHasCompactedAreNotLost(t *testing.T) {
	for name, duringTheCut := range map[string]func(leader, f *node){
		"in a pipeline":   nil,
		"at a transfer":   func(leader, f *node) { _ = leader.Raft().LeadershipTransferToServer(f.ID, f.Addr).Error() },
		"at a switch off": func(leader, _ *node) { _ = leader.Transport().SetMode(dynatune.ModeOff) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			opts, single := options{RTT: 2 * ms, Raft: trailing(100), Prepare: withoutGaps}, duringTheCut != nil
			if single {
				opts.Network = noPipelines
			}
			harness.Simulate(t, opts, func(s *Sim) {
				leader, f := s.Incumbent, s.Follower()
				s.Must(leader.Write("k", "old", time.Second))
				time.Sleep(10 * ms)
				leader.FSM().HangSnapshot(500 * ms)
				f.Disk.SetLatency(20 * ms)
				if single { // so that the next two entries share one append
					s.Must(leader.Write("k", "first", time.Second))
				}
				s.Must(leader.Write("k", "last in the snapshot", time.Second))
				snapshot := leader.Raft().Snapshot()
				time.Sleep(ms)
				burst(leader, 1)
				if time.Sleep(4 * ms); single {
					time.Sleep(20 * ms)
				}
				s.Split(f)
				healed := time.After(3500 * ms)
				burst(leader, 150)
				s.Must(snapshot.Error())
				f.Disk.Repair()
				if time.Sleep(time.Second); single {
					duringTheCut(leader, f)
				}
				<-healed
				s.Net.HealAll()
				time.Sleep(25 * time.Second)
				if wantEntriesOnDisk(s, f); !single && f.SnapshotLoops() {
					s.Fatal("the pipeline was given up for a snapshot")
				}
				s.Must(leader.Raft().Snapshot().Error())
				awaitCaughtUp(s, f, 30*time.Second)
			})
		})
	}
}

func burst(leader *node, writes int) {
	for range writes {
		leader.Raft().Apply([]byte("k=burst"), 0)
	}
}

func TestGateRefusesNoEntriesThatTheLeaderHasCompacted(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{RTT: 20 * ms, Raft: trailing(100), Prepare: withoutGaps, Network: noPipelines}, func(s *Sim) {
		for range 10 {
			s.Must(s.Incumbent.Write("k", "old", time.Second))
		}
		time.Sleep(30 * ms)
		s.SetRTT(420 * ms)
		burst(s.Incumbent, 150)
		time.Sleep(100 * ms)
		s.Must(s.Incumbent.Raft().Snapshot().Error())
		time.Sleep(3 * time.Second)
		s.SetRTT(20 * ms)
		time.Sleep(15 * time.Second)
		for _, f := range s.Without(s.Incumbent) {
			wantEntriesOnDisk(s, f)
			awaitCaughtUp(s, f, time.Second)
		}
	})
}

// However a follower comes to get the first entries after its snapshot twice, raft sends that snapshot again.
func TestSnapshotDeletesNoLaterEntriesFromAStoreWithoutGaps(t *testing.T) {
	for name, sendTwice := range map[string]func(s *Sim, f *node){
		"it swaps addresses with another": func(s *Sim, f *node) {
			other := s.Without(s.Incumbent, f)[0]
			f.Kill()
			other.Kill()
			s.Must(s.Incumbent.Write("k", "new", time.Second))
			time.Sleep(300 * ms)
			s.Reseat(other, f)
			for _, n := range []*node{f, other} {
				if !n.Running() {
					n.Start()
				}
			}
		},
		"its connection dies before the answer": func(s *Sim, f *node) {
			f.Disk.SetLatency(300 * ms)
			s.Must(s.Incumbent.Write("k", "new", time.Second))
			time.Sleep(100 * ms)
			s.Net.DropStreams(f.Host, s.Incumbent.Host)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Simulate(t, options{Voters: 5, RTT: 10 * ms, Raft: trailing(6), Prepare: withoutGaps}, func(s *Sim) {
				f := atSnapshot(s)
				sendTwice(s, f)
				time.Sleep(20 * time.Second)
				wantEntriesOnDisk(s, f)
				s.Incumbent.Crash()
				time.Sleep(time.Second)
				s.Must(s.Leader().Write("k", "newest", time.Second))
				s.Eventually(time.Second, "the next leader feeds the follower", func() bool {
					got, _ := f.FSM().Get("k")
					return got == "newest"
				})
			})
		})
	}
}

// bareFollower returns a follower whose plugin does not protect it.
func bareFollower(s *Sim) *node {
	f := s.Follower()
	s.Must(f.Transport().SetMode(dynatune.ModeObserve))
	time.Sleep(2 * time.Second)
	return f
}

// The follower keeps fewer entries than its leader, and compacts the one before an append that is then repeated.
// Raft would install the leader's older snapshot, and panic at the entries between the two.
func TestSnapshotThatIsOlderThanTheFollowersOwnIsNotSent(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 2, options{RTT: 10 * ms, Raft: trailing(100)}, func(s *Sim) {
		leader, f := s.Incumbent, bareFollower(s)
		conf := f.Raft().ReloadableConfig()
		conf.TrailingLogs = 1
		s.Must(f.Raft().ReloadConfig(conf))
		burst(leader, 120)
		time.Sleep(time.Second)
		s.Must(leader.Raft().Snapshot().Error())
		burst(leader, 20)
		time.Sleep(time.Second)
		f.Disk.SetLatency(20 * ms)
		burst(leader, 10)
		time.Sleep(10 * ms)
		s.Split(f)
		time.Sleep(200 * ms)
		f.Disk.Repair()
		s.Must(f.Raft().Snapshot().Error())
		applied := f.Raft().AppliedIndex()
		time.Sleep(2 * time.Second)
		s.Net.HealAll()
		s.Eventually(time.Minute, "raft falls back on its snapshot", f.SnapshotLoops)
		if now := f.Raft().AppliedIndex(); now < applied {
			s.Fatalf("the follower has gone back from entry %d to %d", applied, now)
		}
		s.Must(leader.Raft().Snapshot().Error())
		awaitCaughtUp(s, f, 30*time.Second)
	})
}

// Raft would take the snapshot's membership, and never read the later change again, since its log has that already.
func TestSnapshotPutsNoPastMembershipBack(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 2, options{RTT: 10 * ms, Raft: trailing(8)}, func(s *Sim) {
		f := bareFollower(s)
		first, leader := s.Incumbent, s.Without(s.Incumbent, f)[0]
		burst(first, 20)
		time.Sleep(time.Second)
		s.Must(leader.Raft().Snapshot().Error())
		s.Must(first.Raft().AddNonvoter("joiner", "10.0.9.9:8300", 0, 0).Error())
		time.Sleep(time.Second)
		members := func() int { return len(f.Raft().GetConfiguration().Configuration().Servers) }
		before := members()
		f.Disk.Fail() // so it stores none of the next leader's entries, whose raft steps back at each attempt
		s.Must(first.Raft().LeadershipTransferToServer(leader.ID, leader.Addr).Error())
		s.Eventually(2*time.Minute, "raft falls back on its snapshot", func() bool { return members() < before || f.SnapshotLoops() })
		if members() < before {
			s.Fatalf("the follower knows %d servers of %d", members(), before)
		}
		f.Disk.Repair()
		s.Must(leader.Write("k", "new", time.Second))
		s.Must(leader.Raft().Snapshot().Error())
		awaitCaughtUp(s, f, 30*time.Second)
	})
}

func TestFollowerRefusesAStockLeadersSnapshotThatWouldDeleteLaterEntries(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{RTT: 10 * ms, Raft: trailing(6), Prepare: withoutGaps, Plugin: inMode(dynatune.ModeOff)}, func(s *Sim) {
		f := atSnapshot(s)
		s.Must(f.Transport().SetMode(dynatune.ModeOn))
		f.Disk.SetLatency(300 * ms)
		s.Must(s.Incumbent.Write("k", "new", time.Second))
		time.Sleep(100 * ms)
		s.Net.DropStreams(f.Host, s.Incumbent.Host)
		s.Eventually(time.Minute, "raft falls back on its snapshot", f.SnapshotLoops)
		wantEntriesOnDisk(s, f)
	})
}

// A short cut deposes a leader whose log is then the longest. It compacts the entry at which the two logs part.
func TestDeposedLeaderGetsNoSnapshotWithAPastMembership(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 2, options{NonVoters: 1, RTT: 2 * ms, Raft: trailing(8)}, func(s *Sim) {
		deposed, joiner := s.Incumbent, s.Nodes[3]
		burst(deposed, 20)
		time.Sleep(time.Second)
		for _, n := range s.Without(deposed) {
			s.Must(n.Raft().Snapshot().Error())
		}
		s.Must(deposed.Raft().AddVoter(joiner.ID, joiner.Addr, 0, 0).Error())
		s.Must(deposed.Write("k", "old", time.Second))
		time.Sleep(3 * time.Second)
		s.Split(deposed)
		burst(deposed, 10)
		time.Sleep(20 * ms)
		s.Must(deposed.Raft().Snapshot().Error())
		time.Sleep(300 * ms)
		s.Net.HealAll()
		wantMembership := func(when string) {
			time.Sleep(10 * time.Second)
			if servers := deposed.Raft().GetConfiguration().Configuration().Servers; servers[3].Suffrage != raft.Voter || !deposed.SnapshotLoops() {
				s.Fatalf("%s, the deposed leader knows %v, and raft falls back on its snapshot: %v", when, servers, deposed.SnapshotLoops())
			}
		}
		s.Must(deposed.Transport().SetMode(dynatune.ModeOff))
		wantMembership("with its own plugin off")

		deposed.Restart() // which turns the plugin on, and makes raft forget what is committed
		heir := s.Without(deposed, s.Leader(), joiner)[0]
		s.Must(heir.Transport().SetMode(dynatune.ModeOff))
		s.Must(s.Leader().Raft().LeadershipTransferToServer(heir.ID, heir.Addr).Error())
		wantMembership("with the leader's plugin off")

		burst(s.Leader(), 20)
		time.Sleep(time.Second)
		s.Must(s.Leader().Raft().Snapshot().Error())
		s.Eventually(time.Minute, "it catches up", func() bool { return deposed.Raft().AppliedIndex() == heir.Raft().LastIndex() })
	})
}
