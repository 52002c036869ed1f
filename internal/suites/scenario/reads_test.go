package scenario

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func tracked(n *node) { n.Tracked = true }

// wantRead fails unless the node reads the value of "k". It returns how long that took.
func wantRead(s *Sim, n *node, want string) time.Duration {
	s.Helper()
	began := time.Now()
	if got, err := n.Read(context.Background(), "k"); err != nil || got != want {
		s.Errorf("%s read %q, %v; want %q", n.ID, got, err, want)
	}
	return time.Since(began)
}

func wantReadsEverywhere(s *Sim, want string) {
	s.Helper()
	for _, n := range s.Nodes {
		wantRead(s, n, want)
	}
}

// wantRefusal fails unless the node refuses a read for the given cause, and names the leader, which may be nil.
func wantRefusal(s *Sim, n *node, cause error, leader *node) time.Duration {
	s.Helper()
	began := time.Now()
	_, err := n.Read(context.Background(), "k")
	var refusal *dynatune.ReadError
	switch {
	case !errors.Is(err, dynatune.ErrCannotRead) || !errors.Is(err, cause) || !errors.As(err, &refusal):
		s.Errorf("%s: got %v, want a refusal for %v", n.ID, err, cause)
	case leader == nil && refusal.LeaderID != "":
		s.Errorf("%s names a leader: %v", n.ID, err)
	case leader != nil && (refusal.LeaderID != leader.ID || refusal.LeaderAddress != leader.Addr || !strings.Contains(err.Error(), string(leader.ID))):
		s.Errorf("%s does not name %s: %v", n.ID, leader.ID, err)
	}
	return time.Since(began)
}

// questions counts the followers' questions, and may answer them in the leader's place.
type questions struct {
	sent   atomic.Int64
	answer func(*raft.AppendEntriesResponse)
}

type askingTransport struct {
	*raft.NetworkTransport
	*questions
}

func (q *questions) wrap(_ *node, inner *raft.NetworkTransport) raft.Transport {
	return askingTransport{inner, q}
}

func (a askingTransport) AppendEntries(id raft.ServerID, target raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if _, content, _ := raftfacts.OpenParcel(req); len(content) > 0 && content[0] == 3 {
		if a.sent.Add(1); req.Term != 0 {
			panic("stock raft and the first release would take a question with a term for a heartbeat")
		}
		if a.answer != nil {
			a.answer(resp)
			return nil
		}
	}
	return a.NetworkTransport.AppendEntries(id, target, req, resp)
}

func TestReadBarrierShowsTheLastWriteOnEveryServerInEveryMode(t *testing.T) {
	t.Parallel()
	for _, mode := range []dynatune.Mode{dynatune.ModeOn, dynatune.ModeObserve, dynatune.ModeOff} {
		opts := options{NonVoters: 1, Prepare: tracked, Plugin: func(_ *node, cfg *dynatune.Config) { cfg.Mode = mode }}
		harness.Simulate(t, opts, func(s *Sim) {
			wantReadsEverywhere(s, "")
			for i, slow := range s.Nodes {
				slow.FSM().Hang(300 * ms)
				s.Must(s.Incumbent.Write("k", fmt.Sprint(i), time.Second))
				wantReadsEverywhere(s, fmt.Sprint(i))
			}
			s.WantNoElection()
		})
	}
}

func TestReadUnderTheLeaseTakesNoTimeAndNoEntry(t *testing.T) {
	t.Parallel()
	for _, prepare := range []func(*node){tracked, nil} {
		harness.Simulate(t, options{RTT: 40 * ms, Prepare: prepare}, func(s *Sim) {
			wantRead(s, s.Incumbent, "")
			for i := range 3 {
				s.Must(s.Incumbent.Write("k", fmt.Sprint(i), time.Second))
				last := s.Incumbent.Raft().LastIndex()
				if took := wantRead(s, s.Incumbent, fmt.Sprint(i)); took > 0 || s.Incumbent.Raft().LastIndex() != last {
					s.Errorf("the read took %v and %d entries", took, s.Incumbent.Raft().LastIndex()-last)
				}
			}
		})
	}
}

func TestReadOnAFollowerTakesOneRoundTripRightAfterAWrite(t *testing.T) {
	t.Parallel()
	const rtt = 10 * ms // far below raft's CommitTimeout
	harness.Simulate(t, options{RTT: rtt, NonVoters: 1, Prepare: tracked}, func(s *Sim) {
		wantReadsEverywhere(s, "") // opens the connections
		for i := range 12 {
			s.Must(s.Incumbent.Write("k", fmt.Sprint(i), time.Second))
			if took := wantRead(s, s.Followers()[i%3], fmt.Sprint(i)); took > rtt+ms {
				s.Errorf("read %d took %v", i, took)
			}
		}
	})
}

func TestConcurrentReadsOnAFollowerShareTheirQuestions(t *testing.T) {
	t.Parallel()
	const rtt = 60 * ms
	var q questions
	harness.Simulate(t, options{RTT: rtt, Prepare: tracked, Wrap: q.wrap}, func(s *Sim) {
		s.Must(s.Incumbent.Write("k", "v", time.Second))
		f := s.Follower()
		readFor := func(limit time.Duration) {
			var reads sync.WaitGroup
			for range 600 {
				reads.Go(func() {
					if took := wantRead(s, f, "v"); took > limit {
						s.Errorf("a read took %v", took)
					}
				})
				time.Sleep(ms)
			}
			reads.Wait()
		}
		readFor(4 * rtt) // opens the connections
		q.sent.Store(0)
		if readFor(rtt * 3 / 2); q.sent.Load() > 35 {
			s.Errorf("600 reads in ten round trips took %d questions", q.sent.Load())
		}
	})
}

func TestReadDoesNotShareAQuestionThatLeftBeforeIt(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Prepare: tracked}, func(s *Sim) {
		s.Must(s.Incumbent.Write("k", "old", time.Second))
		wantReadsEverywhere(s, "old")
		f := s.Follower()
		s.Net.SetLink(s.Incumbent.Host, f.Host, simnet.Link{Delay: 100 * ms})
		var early sync.WaitGroup
		defer early.Wait()
		early.Go(func() { _, _ = f.Read(context.Background(), "k") })
		time.Sleep(10 * ms) // its answer is on the way
		s.Must(s.Incumbent.Write("k", "new", 80*ms))
		wantRead(s, f, "new")
	})
}

func TestLeaderWaitsForAWriteThatAFollowerMayHaveShown(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Prepare: tracked}, func(s *Sim) {
		s.Must(s.Incumbent.Write("k", "old", time.Second))
		s.Incumbent.FSM().Hang(time.Second)
		s.Incumbent.Raft().Apply([]byte("k=new"), 0)
		time.Sleep(200 * ms)
		wantRead(s, s.Incumbent, "new")
	})
}

func TestNewLeaderReadsOnlyOnceItHasAppliedEarlierTerms(t *testing.T) {
	t.Parallel()
	for _, prepare := range []func(*node){tracked, nil} {
		harness.Simulate(t, options{Prepare: prepare}, func(s *Sim) {
			wantRead(s, s.Incumbent, "")
			for _, f := range s.Followers() {
				f.FSM().Hang(time.Second)
			}
			s.Must(s.Incumbent.Write("k", "v", time.Second))
			s.Incumbent.Crash()
			e, _ := s.Successor()
			wantRead(s, e.Node, "v")
		})
	}
}

func TestDeposedLeaderAndItsFollowerServeNoRead(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Voters: 5, Prepare: tracked, Raft: harness.LeaseOf(time.Second)}, func(s *Sim) {
		s.Must(s.Incumbent.Write("k", "old", time.Second))
		wantReadsEverywhere(s, "old")
		old, loyal := s.Incumbent, s.Follower()
		s.Split(old, loyal)
		e, _ := s.Successor()
		s.Must(e.Node.Write("k", "new", time.Second))
		if old.Raft().State() != raft.Leader {
			s.Fatal("the old leader has stepped down too soon to show anything")
		}
		var reads sync.WaitGroup
		for _, n := range []*node{old, loyal} {
			reads.Go(func() { wantRefusal(s, n, raft.ErrNotLeader, nil) })
		}
		reads.Wait()
	})
}

func TestReadOnAFollowerOutlastsALostLeader(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 5, options{Prepare: tracked}, func(s *Sim) {
		s.Must(s.Incumbent.Write("k", "v", time.Second))
		wantReadsEverywhere(s, "v")
		f := s.Follower()
		s.Incumbent.Crash()
		if took := wantRead(s, f, "v"); took > 200*ms {
			s.Errorf("the read took %v", took)
		}
	})
}

func TestReadsPassEntriesThatNeverReachTheStateMachine(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{NonVoters: 1, Prepare: tracked}, func(s *Sim) {
		leader, learner := s.Incumbent.Raft(), s.Nodes[3]
		s.Must(s.Incumbent.Write("k", "v", time.Second))
		for _, entry := range []func() raft.Future{
			func() raft.Future { return leader.Barrier(0) },
			func() raft.Future { return leader.AddVoter(learner.ID, learner.Addr, 0, 0) },
			func() raft.Future { return leader.LeadershipTransfer() },
		} {
			s.Must(entry().Error())
			wantReadsEverywhere(s, "v")
			wantReadsToAddNoEntries(s, "v")
		}
	})
}

func wantReadsToAddNoEntries(s *Sim, want string) {
	s.Helper()
	last := s.Leader().Raft().LastIndex()
	for range 3 {
		wantReadsEverywhere(s, want)
		time.Sleep(200 * ms)
	}
	if added := s.Leader().Raft().LastIndex() - last; added > 0 {
		s.Errorf("further reads added %d entries", added)
	}
}

func TestReadWaitsForTheRestoreOfASnapshot(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Prepare: tracked, Raft: trailing(2), RestoreTime: 400 * ms}, func(s *Sim) {
		f := leaveBehind(s, 20)
		f.Start()
		if took := wantRead(s, f, "19"); took < 400*ms {
			s.Errorf("the read took %v, so no snapshot was restored", took)
		}
		wantReadsEverywhere(s, "19")
		wantReadsToAddNoEntries(s, "19")
	})
}

func TestIdleGroupServesReadsAfterARestartFromSnapshots(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Prepare: tracked}, func(s *Sim) {
		s.Must(s.Incumbent.Write("k", "v", time.Second))
		for _, n := range s.Nodes { // each at another index
			s.Must(s.Incumbent.Raft().Barrier(0).Error())
			time.Sleep(200 * ms)
			s.Must(n.Raft().Snapshot().Error())
		}
		for _, n := range s.Nodes {
			n.Stop()
		}
		for _, n := range s.Nodes {
			n.Restart()
		}
		s.Resettle()
		wantReadsEverywhere(s, "v")
		wantReadsToAddNoEntries(s, "v")
	})
}

// The leader knows its state only by a barrier's index, which the follower's state machine never sees.
// That one applies nothing while it takes a snapshot, so it looks idle with a write in its queue.
func TestFollowerProvesItsProgressOnlyOnceItsStateMachineIsDone(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Prepare: tracked}, func(s *Sim) {
		f, heir := s.Followers()[0], s.Followers()[1]
		s.Must(s.Incumbent.Write("k", "old", time.Second))
		wantRead(s, f, "old")
		f.FSM().HangSnapshot(3 * time.Second)
		f.Raft().Snapshot()
		s.Must(s.Incumbent.Write("k", "v", time.Second))
		time.Sleep(200 * ms)
		s.Must(heir.Raft().Snapshot().Error())
		heir.Restart()
		time.Sleep(500 * ms)
		s.Must(s.Incumbent.Raft().LeadershipTransferToServer(heir.ID, heir.Addr).Error())
		wantRead(s, f, "v")
	})
}

func TestReadsShowWhatRaftRestoreHasPutBack(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{NonVoters: 1, Prepare: tracked, RestoreTime: 100 * ms}, func(s *Sim) {
		s.Must(s.Incumbent.Write("k", "backup", time.Second))
		backup := s.Incumbent.Raft().Snapshot()
		s.Must(backup.Error())
		meta, image, err := backup.Open()
		s.Must(err)
		s.Must(s.Incumbent.Write("k", "later", time.Second))
		wantReadsEverywhere(s, "later")

		var restore sync.WaitGroup
		restore.Go(func() {
			if err := s.Incumbent.Watcher().Restore(meta, image, 0); err != nil {
				s.Error(err)
			}
		})
		time.Sleep(50 * ms) // the leader's state machine is in the middle of it
		var reads sync.WaitGroup
		for _, n := range s.Nodes {
			reads.Go(func() { wantRead(s, n, "backup") })
		}
		reads.Wait()
		restore.Wait()
		wantReadsToAddNoEntries(s, "backup")
	})
}

// Raft applies nothing after such a snapshot until the commit index moves, which in an idle group it never does.
func TestIdleFollowerReadsAgainAfterASnapshotOlderThanItsState(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Prepare: tracked}, func(s *Sim) {
		leader, f := s.Incumbent, s.Follower()
		s.Must(leader.Write("k", "old", time.Second))
		older := leader.Raft().Snapshot()
		s.Must(older.Error())
		meta, image, err := older.Open()
		s.Must(err)
		s.Must(leader.Write("k", "new", time.Second))
		s.Must(leader.Raft().Barrier(0).Error())
		wantReadsEverywhere(s, "new")
		time.Sleep(200 * ms)
		s.Must(f.Transport().SetMode(dynatune.ModeOff)) // or it would refuse the snapshot
		var resp raft.InstallSnapshotResponse
		s.Must(leader.Impostor().InstallSnapshot(f.ID, f.Addr, &raft.InstallSnapshotRequest{
			RPCHeader:       raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(leader.ID), Addr: []byte(leader.Addr)},
			SnapshotVersion: meta.Version, Term: s.IncumbentTerm, LastLogIndex: meta.Index, LastLogTerm: meta.Term, Size: meta.Size,
			Configuration: raft.EncodeConfiguration(meta.Configuration), ConfigurationIndex: meta.ConfigurationIndex,
		}, &resp, image))
		if got, _ := f.FSM().Get("k"); got != "old" {
			s.Fatalf("the snapshot has left %q", got)
		}
		wantRead(s, f, "new")
		wantReadsToAddNoEntries(s, "new")
	})
}

func TestFollowerRefusesAtOnceUnlessItAndItsLeaderTrack(t *testing.T) {
	t.Parallel()
	var q questions
	harness.Simulate(t, options{Wrap: q.wrap}, func(s *Sim) {
		f := s.Follower()
		if took := wantRefusal(s, f, raft.ErrNotLeader, s.Incumbent); took > 0 || q.sent.Load() > 0 {
			s.Errorf("an untracked follower took %v and %d questions", took, q.sent.Load())
		}
		f.Tracked = true
		f.Restart()
		time.Sleep(time.Second)
		wantOneQuestion(s, f, &q)
		wantRead(s, s.Incumbent, "")
	})
}

func wantOneQuestion(s *Sim, f *node, q *questions) {
	s.Helper()
	for range 20 {
		if took := wantRefusal(s, f, raft.ErrNotLeader, s.Incumbent); took > 5*ms {
			s.Errorf("the refusal took %v", took)
		}
		time.Sleep(100 * ms)
	}
	if q.sent.Load() != 1 {
		s.Errorf("the leader was asked %d times", q.sent.Load())
	}
	s.WantNoElection()
}

func TestLeaderOfStockRaftOrAnEarlierReleaseIsAskedOnceAndNamed(t *testing.T) {
	t.Parallel()
	for name, answer := range map[string]func(*raft.AppendEntriesResponse){
		"stock":          nil,
		"first release":  func(resp *raft.AppendEntriesResponse) { *resp = raft.AppendEntriesResponse{} },
		"second release": func(resp *raft.AppendEntriesResponse) { *resp = *raftfacts.Receipt("", nil) },
	} {
		t.Run(name, func(t *testing.T) {
			q := questions{answer: answer}
			harness.Simulate(t, options{Stock: true, Prepare: tracked, Wrap: q.wrap}, func(s *Sim) {
				f := s.Follower()
				f.Stock = false
				f.Restart()
				time.Sleep(3 * time.Second)
				wantOneQuestion(s, f, &q)
			})
		})
	}
}

func TestBurstOfReadsWithoutALeaseWaitsForNoHeartbeatOfRafts(t *testing.T) {
	t.Parallel()
	const rtt = 20 * ms
	off := func(_ *node, cfg *dynatune.Config) { cfg.Mode = dynatune.ModeOff }
	harness.Trials(t, 5, options{RTT: rtt, Raft: simcluster.Multiply(5), Plugin: off}, func(s *Sim) {
		_, err := s.Incumbent.Read(context.Background(), "k") // the term's first needs a barrier
		s.Must(err)
		var reads sync.WaitGroup
		for range 5 {
			reads.Go(func() {
				began := time.Now()
				if _, err := s.Incumbent.Read(context.Background(), "k"); err != nil || time.Since(began) > 5*rtt {
					s.Errorf("a read took %v: %v", time.Since(began), err)
				}
			})
			time.Sleep(3 * ms)
		}
		reads.Wait()
	})
}

func TestLeaderAmongStockVotersServesItselfAndAFollower(t *testing.T) {
	t.Parallel()
	prepare := func(n *node) { n.Tracked, n.Stock = true, n.Index > 1 }
	harness.Simulate(t, options{Voters: 5, Prepare: prepare}, func(s *Sim) {
		leader := s.Nodes[0]
		if s.Incumbent != leader {
			s.Must(s.Incumbent.Raft().LeadershipTransferToServer(leader.ID, leader.Addr).Error())
			s.Resettle()
		}
		s.Must(leader.Write("k", "v", time.Second))
		if leader.Transport().HasLease() {
			s.Fatal("stock voters have given a lease")
		}
		wantRead(s, leader, "v")
		wantRead(s, s.Nodes[1], "v")
	})
}

func TestEveryWaitOfAReadIsBounded(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Prepare: tracked}, func(s *Sim) {
		hung, removed := s.Followers()[0], s.Followers()[1]
		hung.FSM().Hang(20 * time.Second)
		s.Must(s.Incumbent.Write("k", "v", time.Second))
		if took := wantRefusal(s, hung, context.DeadlineExceeded, s.Incumbent); took != 5*time.Second {
			s.Errorf("a read with no deadline took %v", took)
		}
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		if got, err := hung.Read(ctx, "k"); got != "v" {
			s.Errorf("a read with a long deadline got %q, %v", got, err)
		}

		s.Split(removed)
		time.Sleep(3 * time.Second)
		if took := wantRefusal(s, removed, raft.ErrNotLeader, nil); took > 1100*ms {
			s.Errorf("a read with no leader took %v", took)
		}
		removed.Stop()
		wantRefusal(s, removed, raft.ErrRaftShutdown, nil)
	})
}

func TestRemovedServerIsRefusedAnIndex(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{NonVoters: 1, Prepare: tracked}, func(s *Sim) {
		removed := s.Nodes[3]
		s.Must(s.Incumbent.Raft().RemoveServer(removed.ID, 0, 0).Error())
		if took := wantRefusal(s, removed, raft.ErrNotLeader, s.Incumbent); took > 5*ms {
			s.Errorf("the refusal took %v", took)
		}
	})
}

// The harness fails a test that leaves a goroutine behind.
func TestShutdownEndsAReadWhoseBarrierIsQueued(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 6, options{}, func(s *Sim) {
		s.Incumbent.FSM().Hang(time.Second)
		s.Incumbent.Raft().Apply([]byte("k=v"), 0)
		time.Sleep(10 * ms)
		stop := time.AfterFunc(100*ms, func() { s.Incumbent.Crash() })
		defer stop.Stop()
		if took := wantRefusal(s, s.Incumbent, raft.ErrRaftShutdown, nil); took > 100*ms {
			s.Errorf("the read took %v", took)
		}
	})
}

// Raft announces no promotion, and the plugin looks for one only five times a second.
func TestLeaseEndsOnceAPromotionThatItDoesNotCoverIsSent(t *testing.T) {
	t.Parallel()
	prepare := func(n *node) { n.Stock = n.Index == 1 } // it promises nothing
	harness.Trials(t, 3, options{Voters: 1, NonVoters: 1, RTT: 40 * ms, Prepare: prepare}, func(s *Sim) {
		if !s.Incumbent.Transport().HasLease() {
			s.Fatal("a sole voter has no lease")
		}
		s.Incumbent.Raft().AddVoter(s.Nodes[1].ID, s.Nodes[1].Addr, 0, 0)
		if time.Sleep(ms); s.Incumbent.Transport().HasLease() {
			s.Error("the lease of the former membership still counts")
		}
	})
}
