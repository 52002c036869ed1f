package scenario

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// Raft falls back on its snapshot, and the follower then empties its log. An append that
// skipped the entries which it had before would make it panic, now and at each restart.
func TestFollowerWithoutGapsSurvivesFailedWritesAfterASnapshot(t *testing.T) {
	for name, compact := range map[string]func(*Sim){
		"a snapshot": func(*Sim) {},
		"a restore": func(s *Sim) {
			future := s.Incumbent.Raft().Snapshot()
			s.Must(future.Error())
			meta, source, err := future.Open()
			s.Must(err)
			data, err := io.ReadAll(source)
			s.Must(err)
			s.Must(s.Incumbent.Watcher().Restore(meta, bytes.NewReader(data), time.Minute))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			opts := options{RTT: 20 * ms, Raft: trailing(2), RestoreTime: 50 * ms, Prepare: func(n *node) { n.Disk.SetMonotonic(true) }}
			harness.Simulate(t, opts, func(s *Sim) {
				write := func(count int) {
					for i := range count {
						s.Must(s.Incumbent.Write("k", fmt.Sprint(i), time.Second))
					}
				}
				write(5)
				compact(s)
				s.Must(s.Incumbent.Raft().Snapshot().Error())
				write(3)
				f := s.Follower()
				time.Sleep(200 * ms)
				f.Disk.Fail()
				write(1)
				time.Sleep(2 * time.Second)
				f.Disk.Repair()
				time.Sleep(15 * time.Second)
				f.Restart()

				// As with stock raft, the follower may need the leader's next snapshot.
				write(5)
				s.Must(s.Incumbent.Raft().Snapshot().Error())
				s.Eventually(time.Minute, "the follower has the leader's state", func() bool {
					return maps.Equal(f.FSM().History(), s.Incumbent.FSM().History())
				})
			})
		})
	}
}

// Raft caps a leader's commit index by the end of its own log, and not by the end of the request.
func TestCommitIndexCoversNoEntryBeyondItsRequest(t *testing.T) {
	for _, mode := range []dynatune.Mode{dynatune.ModeOn, dynatune.ModeObserve, dynatune.ModeOff} {
		harness.Simulate(t, options{Plugin: inMode(mode)}, func(s *Sim) {
			f, client := s.Follower(), s.Add()
			client.Stock = true
			client.Start()
			s.Split(f)
			term, last := s.IncumbentTerm, f.Raft().LastIndex()
			entry := func(index uint64, command string) *raft.Log {
				return &raft.Log{Index: index, Term: term, Data: []byte(command)}
			}
			send := func(inTerm, commit uint64, entries ...*raft.Log) {
				var resp raft.AppendEntriesResponse
				s.Must(client.Impostor().AppendEntries(f.ID, f.Addr, &raft.AppendEntriesRequest{
					RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(s.Incumbent.ID), Addr: []byte(s.Incumbent.Addr)},
					Term:      inTerm, PrevLogEntry: last, PrevLogTerm: term, Entries: entries, LeaderCommitIndex: commit,
				}, &resp))
				if !resp.Success {
					s.Fatal("the follower has refused the append")
				}
			}
			s.Reconnect(client, f)
			send(term, last, entry(last+1, "k=shared"), entry(last+2, "k=never committed"))
			send(term+1, last+2, entry(last+1, "k=shared"))
			time.Sleep(10 * ms)
			if value, _ := f.FSM().Get("k"); value != "shared" {
				s.Errorf("mode %v: the follower has applied %q", mode, value)
			}
		})
	}
}

func TestNoReadPassesOnAStateThatAFailedRestoreHasDamaged(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Prepare: tracked, Raft: trailing(5)}, func(s *Sim) {
		s.Must(s.Incumbent.Write("k", "v", time.Second))
		f, heir := s.Followers()[1], s.Followers()[0]
		time.Sleep(200 * ms)
		s.Split(f)
		for i := range 20 {
			s.Must(s.Incumbent.Write("other", fmt.Sprint(i), time.Second))
		}
		s.Must(s.Incumbent.Raft().Snapshot().Error())
		f.FSM().FailRestores(1000)
		s.Net.HealAll()
		s.Eventually(time.Minute, "the state is dropped", func() bool { return len(f.FSM().History()) == 0 })

		// The next leader still has its log, and sends entries.
		s.Incumbent.Kill()
		s.Outage()
		s.Eventually(time.Minute, "the follower applies entries", func() bool { return len(f.FSM().History()) > 0 })
		if value, err := f.Read(s.Context(), "k"); err == nil || !strings.Contains(err.Error(), "restore") {
			s.Errorf("read %q, %v; want a refusal that names the restore", value, err)
		}
		wantRead(s, heir, "v")

		f.Restart()
		wantRead(s, f, "v")
	})
}

// A leader that is deposed in a restore keeps a state that the group has not. Stock raft waits such a pause out.
func TestShortPauseOfTheLeaderInterruptsNoRestore(t *testing.T) {
	t.Parallel()
	for _, into := range []time.Duration{50 * ms, 2500 * ms} {
		harness.Simulate(t, options{RTT: 10 * ms, RestoreTime: 3 * time.Second}, func(s *Sim) {
			done := make(chan error, 1)
			go func() { done <- s.Incumbent.RestoreBackup("k", "backup", 0) }()
			time.Sleep(into)
			s.Pause(300*ms, s.Incumbent)
			s.Must(<-done)
			s.WantNoElection()
		})
	}
}

// The founder ran alone at first. It is removed, wiped and added again, and restarts while its log still names it as the only voter.
func TestFounderThatReplaysItsTimeAloneDoesNotElectItself(t *testing.T) {
	t.Parallel()
	opts := options{Voters: 1, RTT: 10 * ms, Raft: func(_ *node, conf *raft.Config) { conf.MaxAppendEntries = 8 }}
	harness.Trials(t, 2, opts, func(s *Sim) {
		founder := s.Incumbent
		for i := range 800 {
			s.Must(founder.Write("k", fmt.Sprint(i), time.Second))
		}
		first := s.Add()
		blank := first.Image()
		for _, n := range []*node{first, s.Add(), s.Add()} {
			n.Start()
			s.Must(founder.Raft().AddVoter(n.ID, n.Addr, 0, 0).Error())
		}
		time.Sleep(3 * time.Second)
		s.Must(founder.Raft().RemoveServer(founder.ID, 0, 0).Error())
		time.Sleep(time.Second)
		s.Resettle()
		founder.Revert(blank)
		founder.Disk.SetLatency(20 * ms)
		s.Must(s.Incumbent.Raft().AddNonvoter(founder.ID, founder.Addr, 0, 0).Error())
		s.Eventually(10*time.Second, "the founder replays", func() bool { return founder.Raft().LastIndex() > 300 })
		founder.Restart()
		founder.Disk.SetLatency(20 * ms)
		time.Sleep(5 * time.Second)
		s.WantNoElection()
	})
}

// atSnapshot returns a follower whose log begins at the leader's snapshot, in an idle group.
func atSnapshot(s *Sim) *node {
	f := leaveBehind(s, 10)
	time.Sleep(time.Second) // a call that is still dialling would bring the entries that have just been compacted
	f.Restart()
	s.Eventually(time.Minute, "the follower has the snapshot", func() bool { return f.Raft().AppliedIndex() == s.Incumbent.Raft().LastIndex() })
	time.Sleep(5 * time.Second)
	return f
}

// The answer to one write is lost, so raft sends its snapshot again, and the follower believes in an entry that it has deleted.
// Raft would panic at a notice that this entry is committed.
func TestReadOnAFollowerThatHasEmptiedItsLogFailsAndDoesNotPanic(t *testing.T) {
	t.Parallel()
	opts := options{RTT: 20 * ms, Raft: trailing(2), Prepare: func(n *node) { n.Tracked = true; n.Disk.SetMonotonic(true) }}
	opts.Plugin = inMode(dynatune.ModeOff) // or either end would refuse the snapshot
	harness.Simulate(t, opts, func(s *Sim) {
		f := atSnapshot(s)
		f.Disk.SetLatency(300 * ms)
		s.Must(s.Incumbent.Write("k", "new", time.Second))
		time.Sleep(100 * ms)
		s.Net.DropStreams(f.Host, s.Incumbent.Host)
		s.Eventually(time.Minute, "the snapshot loops", f.SnapshotLoops)
		if got, err := f.Read(s.Context(), "k"); err == nil {
			s.Errorf("the follower reads %q", got)
		}
		s.WantNoElection()
	})
}

// grow adds voters, and moves the lead to the first of them. It also returns the image of an empty disk.
func grow(s *Sim, voters int) simcluster.Image {
	var blank simcluster.Image
	for range voters {
		n := s.Add()
		blank = n.Image()
		n.Start()
		s.Must(s.Incumbent.Raft().AddVoter(n.ID, n.Addr, 0, 0).Error())
	}
	heir := s.Nodes[len(s.Nodes)-voters]
	s.Must(s.Incumbent.Raft().LeadershipTransferToServer(heir.ID, heir.Addr).Error())
	time.Sleep(time.Second)
	s.Resettle()
	return blank
}

// Nothing on its disk tells such a server from a true sole voter. The leader reaches it before raft's timer fires.
func TestFounderThatReturnsOnADiskFromItsTimeAloneDoesNotElectItself(t *testing.T) {
	for _, wiped := range []bool{false, true} {
		t.Run(fmt.Sprint("wiped and bootstrapped ", wiped), func(t *testing.T) {
			t.Parallel()
			harness.Simulate(t, options{Voters: 1, RTT: 10 * ms}, func(s *Sim) {
				founder := s.Incumbent
				backup := founder.Image()
				grow(s, 2)
				founder.Kill()
				time.Sleep(3 * time.Second)
				if wiped {
					founder.Rebuild()
				} else {
					founder.Revert(backup)
				}
				for range 3000 {
					if time.Sleep(ms); founder.Raft().State() == raft.Leader {
						s.Fatalf("the founder leads term %d, beside %s", founder.Raft().CurrentTerm(), s.Incumbent.ID)
					}
				}
			})
		})
	}
}

// Two of three founders are wiped and added again. They are a quorum of the first membership for as long as they replay it.
// Stock raft outlasts a cut that is shorter than its HeartbeatTimeout.
func TestFoundersThatReplayAnOldMembershipDoNotElectEachOther(t *testing.T) {
	for name, tc := range map[string]struct {
		noSuccession bool
		cut          int // in ms; it ends within HeartbeatTimeout of when the founders' rafts last heard a leader, or started
		then         func(s *Sim, founders []*node)
	}{
		"while entries arrive":      {false, 900, func(*Sim, []*node) {}},
		"with raft's timer lowered": {true, 900, func(*Sim, []*node) {}},
		"after a restart, with only datagrams from the leader": {false, 650, func(s *Sim, founders []*node) {
			fault.Killed.Inflict(founders...)
			for _, n := range founders {
				fault.Cut(s.Net, n.Host, s.Without(founders...), simnet.TCP, fault.BothWays)
				n.Restart()
			}
			time.Sleep(300 * ms)
		}},
		"under a new leader that knows of no commit": {false, 900, func(s *Sim, founders []*node) {
			voters := s.Without(founders...)
			fault.Killed.Inflict(voters...)
			for _, n := range voters {
				n.Restart()
			}
			for _, n := range founders {
				n.Disk.SetLatency(80 * ms)
			}
			e, _ := s.Successor()
			s.Incumbent, s.IncumbentTerm = e.Node, e.Term
			for _, n := range s.Without(e.Node, founders[0], founders[1]) {
				n.Disk.SetLatency(700 * ms)
			}
			time.Sleep(300 * ms)
		}},
		"after a restart, while a snapshot is opened": {false, 900, func(s *Sim, founders []*node) {
			fault.Killed.Inflict(founders...)
			s.Must(s.Incumbent.Write("k", "new", time.Second))
			s.Must(s.Incumbent.Raft().Snapshot().Error())
			s.Incumbent.SetSnapshotOpenTime(3 * time.Second)
			for _, wait := range []time.Duration{500 * ms, 1500 * ms} {
				for _, n := range founders {
					n.Restart()
				}
				time.Sleep(wait)
			}
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			opts := options{
				RTT: 10 * ms, Plugin: func(_ *node, cfg *dynatune.Config) { cfg.DisableSuccession = tc.noSuccession },
				Raft: func(_ *node, conf *raft.Config) {
					conf.MaxAppendEntries, conf.TrailingLogs, conf.LeaderLeaseTimeout = 4, 10, 250*ms
				},
			}
			harness.Simulate(t, opts, func(s *Sim) {
				founders := replayFounders(s)
				tc.then(s, founders)
				s.Split(founders...)
				for range tc.cut {
					if time.Sleep(ms); slices.ContainsFunc(founders, func(n *node) bool { return n.Raft().State() == raft.Leader }) {
						s.Fatal("a founder leads")
					}
				}
			})
		})
	}
}

func replayFounders(s *Sim) []*node {
	for i := range 400 {
		s.Must(s.Incumbent.Write("k", fmt.Sprint(i), time.Second))
	}
	blank, founders := grow(s, 3), s.Nodes[:2]
	for _, n := range founders {
		s.Must(s.Incumbent.Raft().RemoveServer(n.ID, 0, 0).Error())
	}
	time.Sleep(time.Second)
	for _, n := range founders {
		n.Revert(blank)
		n.Disk.SetLatency(80 * ms)
		defer n.Disk.Repair()
	}
	for _, n := range founders {
		s.Must(s.Incumbent.Raft().AddNonvoter(n.ID, n.Addr, 0, 0).Error())
	}
	s.Eventually(20*time.Second, "they replay", func() bool { return founders[0].Raft().LastIndex() > 250 })
	return founders
}

// Raft counts trailing entries from the end of the log, and a refusal steps back from the start of the batch.
func TestRiseOfTheRoundTripCostsNoEntryOfABatchLongerThanTheTrailingOnes(t *testing.T) {
	t.Parallel()
	opts := options{
		RTT: 20 * ms, Prepare: func(n *node) { n.Disk.SetMonotonic(true) },
		Raft:    func(_ *node, conf *raft.Config) { conf.TrailingLogs, conf.BatchApplyCh = 32, true },
		Network: func(_ *node, conf *raft.NetworkTransportConfig) { conf.MaxRPCsInFlight = 1 },
	}
	harness.Trials(t, 2, opts, func(s *Sim) {
		burst := func() {
			for range 40 {
				s.Incumbent.Raft().Apply([]byte("k=v"), 0)
			}
		}
		for i := 0; i < 4 && s.Undisturbed(); i++ {
			burst()
			time.Sleep(300 * ms)
			s.Must(s.Incumbent.Raft().Snapshot().Error())
			s.Must(s.Incumbent.Write("k", "v", time.Second))
			s.Dither()
			f, last := s.Follower(), s.Incumbent.Raft().LastIndex()
			s.SetRTT(s.Between(380*ms, 420*ms))
			burst()
			s.Eventually(3*time.Second, "the follower has stored the batch", func() bool { return f.Raft().LastIndex() >= last+40 || !s.Undisturbed() })
			if !s.Undisturbed() { // so long a round trip can cost raft's lease, and the batch with it
				return
			}
			s.Must(f.Raft().Snapshot().Error())
			time.Sleep(1500 * ms)
			s.SetRTT(20 * ms)
			time.Sleep(6 * time.Second)
			if stored, _ := f.LastEntry(); stored < f.Raft().LastIndex() {
				s.Fatalf("the follower believes in entry %d, and its disk ends at %d", f.Raft().LastIndex(), stored)
			}
		}
	})
}

// With no trailing entries, each log begins at its server's own snapshot, of which the leader knows nothing.
func TestRiseOfTheRoundTripCostsNoEntryWhereLogsKeepNone(t *testing.T) {
	t.Parallel()
	opts := options{
		RTT: 20 * ms, Raft: trailing(0), Prepare: func(n *node) { n.Disk.SetMonotonic(true) },
		Network: func(_ *node, conf *raft.NetworkTransportConfig) { conf.MaxRPCsInFlight = 1 },
	}
	harness.Trials(t, 2, opts, func(s *Sim) {
		for i := range 10 {
			s.Must(s.Incumbent.Write("k", fmt.Sprint(i), time.Second))
		}
		time.Sleep(300 * ms)
		for _, n := range s.Nodes {
			s.Must(n.Raft().Snapshot().Error())
		}
		s.Must(s.Incumbent.Write("k", "new", time.Second))
		for range 8 {
			s.Dither()
			s.SetRTT(s.Between(380*ms, 420*ms))
			time.Sleep(1500 * ms)
			s.SetRTT(20 * ms)
			time.Sleep(4 * time.Second)
			for _, n := range s.Nodes {
				if got, _ := n.FSM().Get("k"); got != "new" {
					s.Fatalf("%s has gone back to %q", n.ID, got)
				}
			}
		}
	})
}

// After RecoverCluster each log begins at a snapshot that no leader has sent. A refusal at the gate would step raft back to before it.
func TestRiseOfTheRoundTripStepsNoFollowerBackToItsSnapshot(t *testing.T) {
	t.Parallel()
	opts := options{RTT: 20 * ms, Network: func(_ *node, conf *raft.NetworkTransportConfig) { conf.MaxRPCsInFlight = 1 }}
	harness.Trials(t, 2, opts, func(s *Sim) {
		for _, n := range s.Nodes {
			n.Stop()
		}
		for _, n := range s.Nodes {
			n.Recover(s.Nodes...)
		}
		time.Sleep(5 * time.Second)
		s.Resettle()
		for range 4 {
			s.Dither()
			s.SetRTT(390 * ms)
			time.Sleep(2 * time.Second)
			s.SetRTT(20 * ms)
			time.Sleep(5 * time.Second)
		}
		s.Outage()
		if slices.ContainsFunc(s.Nodes, (*node).SnapshotLoops) {
			s.Error("a follower is sent the snapshot again and again")
		}
	})
}
