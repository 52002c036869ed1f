package scenario

import (
	"fmt"
	"io"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// A stream has 256 KiB in flight, which at this rate is a queue of 150 ms.
const slowLink = 256 << 10 * 20 / 3

func trailing(logs uint64) func(*node, *raft.Config) {
	return func(_ *node, conf *raft.Config) { conf.TrailingLogs = logs }
}

// leaveBehind stops a follower until the others have compacted away what it lacks.
func leaveBehind(s *Sim, entries int) *node {
	f := s.Follower()
	f.Stop()
	for i := range entries {
		s.Must(s.Incumbent.Write("k", fmt.Sprint(i), time.Second))
	}
	time.Sleep(200 * ms)
	for _, n := range s.Without(f) {
		s.Must(n.Raft().Snapshot().Error())
	}
	return f
}

// beginSnapshot has a follower take in a snapshot, which every other server would need 6 s to send.
func beginSnapshot(s *Sim, rate int) *node {
	f := leaveBehind(s, 20)
	for _, n := range s.Without(f) {
		n.Host.SetBandwidth(rate)
	}
	before := f.Host.Traffic().StreamBytesReceived
	f.Start()
	s.Eventually(time.Minute, "the snapshot begins", func() bool { return f.Host.Traffic().StreamBytesReceived > before+64<<10 })
	return f
}

func awaitCaughtUp(s *Sim, f *node, limit time.Duration) {
	s.Helper()
	want := s.Incumbent.Raft().LastIndex()
	s.Eventually(limit, "the follower has caught up", func() bool { return f.Raft().LastIndex() >= want })
}

func TestSnapshotOfALostLeaderDoesNotBlockItsReplacement(t *testing.T) {
	for name, rate := range map[string]int{"slow link": slowLink, "fast link": 4 * slowLink} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.QuickOnlyIf(t, rate == slowLink)
			harness.WantOutages(t, 2, options{Raft: trailing(5), SnapshotSize: 6 * rate}, 10*time.Second, func(s *Sim) {
				beginSnapshot(s, rate)
				time.Sleep(s.Between(0, 5*time.Second))
				s.Incumbent.Crash()
			})
		})
	}
}

func TestSnapshotThatStillArrivesOutlivesItsLeader(t *testing.T) {
	t.Parallel()
	harness.NeedsFullRun(t)
	harness.Simulate(t, options{Voters: 5, Raft: trailing(5), SnapshotSize: 6 * slowLink}, func(s *Sim) {
		f := beginSnapshot(s, slowLink)
		time.Sleep(2 * time.Second)
		heir := s.Without(s.Incumbent, f)[0]
		s.Must(s.Incumbent.Raft().LeadershipTransferToServer(heir.ID, heir.Addr).Error())
		s.Eventually(4500*ms, "the first snapshot is installed", func() bool { return f.Raft().AppliedIndex() > 20 })
	})
}

func TestSnapshotStartsAgainOnceItsFollowersHostHasResetTheConnection(t *testing.T) {
	t.Parallel()
	harness.NeedsFullRun(t)
	for _, down := range []time.Duration{0, 30 * time.Second} {
		harness.Simulate(t, options{Raft: trailing(5), SnapshotSize: 6 * slowLink}, func(s *Sim) {
			f := beginSnapshot(s, slowLink)
			f.Crash()
			time.Sleep(down)
			f.Restart()
			awaitCaughtUp(s, f, 15*time.Second)
		})
	}
}

// A queueing transport lengthens the delay from its node once it begins a snapshot.
type queueing struct {
	*raft.NetworkTransport
	begin func()
}

func (q queueing) InstallSnapshot(id raft.ServerID, target raft.ServerAddress, req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	q.begin()
	return q.NetworkTransport.InstallSnapshot(id, target, req, resp, data)
}

func TestSnapshotThatDelaysAllElseCausesNoElection(t *testing.T) {
	for _, voters := range []int{3, 5} {
		for _, delay := range []time.Duration{100 * ms, 300 * ms} {
			t.Run(fmt.Sprint(voters, "/", delay), func(t *testing.T) {
				t.Parallel()
				var sim atomic.Pointer[Sim]
				setDelay := func(from *node, d time.Duration) {
					for _, to := range sim.Load().Without(from) {
						sim.Load().Net.SetLink(from.Host, to.Host, simnet.Link{Delay: d})
					}
				}
				opts := options{Voters: voters, Raft: trailing(5), SnapshotSize: 1 << 20, Wrap: func(n *node, inner *raft.NetworkTransport) raft.Transport {
					return queueing{inner, func() { setDelay(n, delay) }}
				}}
				harness.Trials(t, 5, opts, func(s *Sim) {
					sim.Store(s)
					s.Steady()
					leaveBehind(s, 20).Start()
					time.Sleep(4 * time.Second)
					setDelay(s.Incumbent, ms/2)
					time.Sleep(4 * time.Second)
					s.WantNoElection()
				})
			})
		}
	}
}

func TestFillingTheLinkCausesNoElection(t *testing.T) {
	for name, fill := range map[string]func(*Sim){
		"a snapshot": func(s *Sim) { awaitCaughtUp(s, beginSnapshot(s, slowLink), time.Minute) },
		"a large write": func(s *Sim) {
			s.Incumbent.Host.SetBandwidth(slowLink * (len(s.Nodes) - 1))
			s.Must(s.Incumbent.Write("k", string(make([]byte, 1<<20)), time.Minute))
		},
	} {
		for _, voters := range []int{3, 5} {
			t.Run(fmt.Sprint(name, "/", voters), func(t *testing.T) {
				t.Parallel()
				harness.QuickOnlyIf(t, voters == 3)
				harness.Trials(t, 3, options{Voters: voters, Raft: trailing(5), SnapshotSize: 3 * slowLink}, func(s *Sim) {
					s.Steady()
					fill(s)
					time.Sleep(5 * time.Second)
					s.WantNoElection()
				})
			})
		}
	}
}

// The gate keeps raft's lease alive with a refusal, after which raft starts one entry earlier.
// A follower that has caught up by snapshot does not have that entry.
func TestRefusalAtTheGateCostsOneRoundTrip(t *testing.T) {
	for name, delay := range map[string]func(*Sim, *node){
		"a step in the delay": func(s *Sim, f *node) {
			s.Net.SetLink(f.Host, s.Incumbent.Host, simnet.Link{Delay: s.Between(300*ms, 440*ms)})
			time.Sleep(time.Second)
		},
		"a pause": func(s *Sim, f *node) {
			s.Pause(s.Between(340*ms, 420*ms), f)
			s.Net.SetLink(f.Host, s.Incumbent.Host, simnet.Link{Delay: 100 * ms})
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var outages harness.Durations
			harness.Trials(t, 12, options{Raft: trailing(300), Network: noPipelines}, func(s *Sim) {
				f := leaveBehind(s, 400)
				f.Start()
				awaitCaughtUp(s, f, time.Minute)
				time.Sleep(3 * time.Second)
				s.Without(s.Incumbent, f)[0].Kill()
				s.Dither()
				delay(s, f)
				took, _ := s.AwaitWrite(3 * time.Minute)
				// Stock raft too loses its lease to such a step now and then, and its timers elect the next leader.
				if s.Undisturbed() {
					outages = append(outages, took)
				}
			})
			if len(outages) > 0 {
				// A write waits for the append before it, and for its own.
				if t.Logf("%d trials kept their leader: %v", len(outages), outages); outages.Max() > 3*441*ms {
					t.Fail()
				}
			} else if !harness.Quick() {
				t.Error("no trial kept its leader")
			}
		})
	}
}

// A pre-vote that comes within HeartbeatTimeout of the leader's last request blocks the pump.
func TestSnapshotOfALostLeaderIsCutOffAfterAnEarlyPreVote(t *testing.T) {
	opts := options{Raft: trailing(5), SnapshotSize: 6 * 4 * slowLink, Plugin: func(_ *node, cfg *dynatune.Config) { cfg.DisableSuccession = true }}
	harness.Trials(t, 6, opts, func(s *Sim) {
		beginSnapshot(s, 4*slowLink)
		time.Sleep(s.Between(0, 3*time.Second))
		s.Incumbent.Crash()
		took, ok := s.AwaitWrite(2 * time.Minute)
		if s.Log(took); !ok {
			s.Error("nothing commits")
		}
	})
}

// Raft starts one entry earlier after each failure, and so comes to send a snapshot that ends before
// the follower's log does. The follower then refuses what follows that snapshot, and gets it again until
// the leader takes a new one. The plugin prevents that only once the follower has stored entries of this leader's.
func TestFollowerWhoseDiskWasFullCatchesUpWithTheNextSnapshot(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Raft: trailing(2), RestoreTime: 50 * ms}, func(s *Sim) {
		s.Steady()
		f := s.Follower()
		s.Must(s.Incumbent.Raft().Snapshot().Error())
		time.Sleep(100 * ms)
		f.Disk.Fill()
		time.Sleep(3 * time.Second)
		f.Disk.Repair()
		s.Must(s.Incumbent.Raft().Snapshot().Error())
		awaitCaughtUp(s, f, 30*time.Second)
	})
}

// Raft's main loop would read such a snapshot to its end, only to refuse it.
func TestSnapshotOfAPastTermDoesNotBlockTheLeader(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		sender := s.Follower()
		data, feed := io.Pipe()
		answered := make(chan raft.InstallSnapshotResponse, 1)
		part := make([]byte, 1<<20)
		go func() {
			header := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(sender.ID), Addr: []byte(sender.Addr)}
			req := raft.InstallSnapshotRequest{RPCHeader: header, SnapshotVersion: raft.SnapshotVersionMax, Term: s.IncumbentTerm - 1, Size: 2 << 20}
			var resp raft.InstallSnapshotResponse
			_ = sender.Impostor().InstallSnapshot(s.Incumbent.ID, s.Incumbent.Addr, &req, &resp, data)
			answered <- resp
		}()
		_, err := feed.Write(part)
		s.Must(err)
		time.Sleep(100 * ms)
		if err := s.Incumbent.Write("k", "v", 100*ms); err != nil {
			s.Errorf("while the snapshot stalls: %v", err)
		}
		_, err = feed.Write(part)
		s.Must(err)
		s.Must(feed.Close())
		if resp := <-answered; resp.Success || resp.Term != s.IncumbentTerm {
			s.Errorf("the sender is told %+v", resp)
		}
	})
}

// Stock raft has the leader step back through a log that is still whole, to entries that the follower has deleted.
// The follower refuses each of them, and the leader sends a snapshot only for entries that it lacks itself.
func TestFollowerThatHasDeletedWhatTheLeaderKeepsNeedsTheLeadersSnapshot(t *testing.T) {
	failWrites := func(s *Sim) *node {
		f := s.Follower()
		s.Must(f.Raft().Snapshot().Error())
		f.Disk.Fail()
		time.Sleep(3 * time.Second)
		f.Disk.Repair()
		return f
	}
	interruptRestore := func(s *Sim) *node {
		f := s.Incumbent
		f.Disk.SetMonotonic(true)
		s.Split(f)
		if f.RestoreBackup("k", "backup", f.Raft().LastIndex()) == nil {
			s.Fatal("the restore has succeeded without a quorum")
		}
		time.Sleep(5 * time.Second)
		fault.Heal(s.Net, f.Host, s.Without(f))
		return f
	}
	for name, tc := range map[string]struct {
		strand          func(*Sim) *node
		stock, stranded bool
	}{
		"failed writes after its own snapshot, stock":           {failWrites, true, true},
		"failed writes after its own snapshot":                  {failWrites, false, false}, // the plugin keeps raft from stepping back
		"an interrupted restore on a store without gaps, stock": {interruptRestore, true, true},
		"an interrupted restore on a store without gaps":        {interruptRestore, false, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Simulate(t, options{Stock: tc.stock, Raft: trailing(2)}, func(s *Sim) {
				s.Steady()
				f := tc.strand(s)
				time.Sleep(20 * time.Second)
				s.Resettle()
				if f.Stranded(s.Incumbent) != tc.stranded {
					s.Fatalf("the follower is stranded: %v, at entry %d", !tc.stranded, f.Raft().LastIndex())
				}
				if tc.stranded {
					s.Must(s.Incumbent.Raft().Snapshot().Error())
				}
				awaitCaughtUp(s, f, 30*time.Second)
			})
		})
	}
}

// The follower's main loop would read the first snapshot for ever, and never get to the second.
func TestSnapshotThatHasStoppedGivesWayToTheNext(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Raft: trailing(5), SnapshotSize: 6 * slowLink}, func(s *Sim) {
		f := beginSnapshot(s, slowLink)
		time.Sleep(time.Second)
		s.Incumbent.Host.SetBandwidth(0)
		s.Net.DropStreams(s.Incumbent.Host, f.Host)
		awaitCaughtUp(s, f, 10*time.Minute)
		s.WantNoElection()
	})
}
