package scenario

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// readGuards are the three ways to make sure of leadership before a read.
var readGuards = map[string]func(*node) error{
	"raft's VerifyLeader": func(n *node) error { return n.Raft().VerifyLeader().Error() },
	"our VerifyLeader":    func(n *node) error { return n.Transport().VerifyLeader(context.Background()) },
	"HasLease": func(n *node) error {
		if n.Transport().HasLease() {
			return nil
		}
		return errors.New("no lease")
	},
}

// wantDeposed fails if any guard passes on the old leader from now on.
func wantDeposed(s *Sim, meanwhile func()) {
	s.Helper()
	var checks sync.WaitGroup
	for i := range 50 {
		for name, guard := range readGuards {
			checks.Go(func() {
				if s.Within(2*time.Second, func() error { return guard(s.Incumbent) }) == nil {
					s.Errorf("%s passed on the deposed leader, in check %d", name, i)
				}
			})
		}
		if i == 0 {
			synctest.Wait()
			meanwhile()
		}
		time.Sleep(10 * ms)
	}
	checks.Wait()
}

func wantGuardsPass(s *Sim, n *node) {
	s.Helper()
	for name, guard := range readGuards {
		if err := s.Within(time.Second, func() error { return guard(n) }); err != nil {
			s.Errorf("%s on the leader: %v", name, err)
		}
	}
}

func TestPausedLeaderThatWakesToOldAnswersPassesNoReadGuard(t *testing.T) {
	t.Parallel()
	for _, rtt := range []time.Duration{ms, 20 * ms} {
		harness.Trials(t, 20, options{RTT: rtt}, func(s *Sim) {
			s.Busy()
			wantGuardsPass(s, s.Incumbent)
			// Pause it with requests on the wire, so that answers pile up.
			s.Incumbent.Raft().VerifyLeader()
			time.Sleep(s.Between(0, rtt))
			woken := time.After(400 * ms)
			s.Incumbent.Host.Pause()
			election, _ := s.Successor()
			s.Must(election.Node.Write("k", "new", time.Second))
			<-woken
			if s.Rand.IntN(2) == 0 {
				s.Net.Isolate(s.Incumbent.Host, simnet.Both) // it never hears the news
			}
			wantDeposed(s, s.Incumbent.Host.Resume)
		})
	}
}

func TestLeaderCutOffWithNonVotersPassesNoReadGuard(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 20, options{NonVoters: 2}, func(s *Sim) {
		s.Busy()
		wantGuardsPass(s, s.Incumbent)
		s.Split(s.Incumbent, s.Nodes[3], s.Nodes[4])
		election, _ := s.Successor()
		s.Must(election.Node.Write("k", "new", time.Second))
		if s.Incumbent.Raft().State() != raft.Leader {
			s.Fatal("the old leader stepped down too early to show anything")
		}
		wantDeposed(s, func() {})
	})
}

// watchLeases fails the test if a node has the lease when another wins.
func watchLeases(s *Sim) {
	for _, n := range s.Nodes {
		others := s.Without(n)
		n.Raft().RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
			for _, other := range others {
				if o.Data == raft.Leader && other.Transport() != nil && other.Transport().HasLease() {
					s.Errorf("%s won while %s had the lease", n.ID, other.ID)
				}
			}
			return false
		}))
	}
}

func TestLeaseEndsBeforeASuccessorWins(t *testing.T) {
	t.Parallel()
	// Followers that are close to each other and far from the leader could elect
	// a successor long before the leader's last answer has even reached it.
	harness.Trials(t, 10, options{}, func(s *Sim) {
		for _, f := range s.Followers() {
			s.Net.SetLink(f.Host, s.Incumbent.Host, simnet.Link{Delay: 150 * ms})
		}
		time.Sleep(10 * time.Second)
		watchLeases(s)
		wantGuardsPass(s, s.Incumbent)
		fault.Cut(s.Net, s.Incumbent.Host, s.Followers(), simnet.Both, fault.Outward)
		s.Successor()
	})
}

// mutedTransfer is a transport whose TimeoutNow goes nowhere.
type mutedTransfer struct {
	*raft.NetworkTransport
	err error
}

func (m mutedTransfer) TimeoutNow(raft.ServerID, raft.ServerAddress, *raft.TimeoutNowRequest, *raft.TimeoutNowResponse) error {
	return m.err
}

func TestFailedTransferEndsTheLeaseButNotTheTerm(t *testing.T) {
	t.Parallel()
	for _, outcome := range []error{nil, errors.New("refused")} {
		wrap := func(_ *node, inner *raft.NetworkTransport) raft.Transport { return mutedTransfer{inner, outcome} }
		harness.Simulate(t, options{Wrap: wrap}, func(s *Sim) {
			if s.Incumbent.Raft().LeadershipTransfer().Error() == nil {
				s.Fatal("the transfer succeeded")
			}
			time.Sleep(5 * time.Second)
			s.WantNoElection()
			if s.Incumbent.Transport().HasLease() {
				s.Error("HasLease is true after a TimeoutNow")
			}
			s.Must(s.Incumbent.Write("k", "v", 10*ms))
			s.Must(s.Incumbent.Raft().VerifyLeader().Error())
			s.Must(s.Incumbent.Transport().VerifyLeader(s.Context()))
		})
	}
}

func TestTransferWaivesPromises(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 10, options{RTT: 10 * ms}, func(s *Sim) {
		watchLeases(s)
		s.Incumbent.Raft().LeadershipTransfer()
		if _, took := s.Successor(); took > 30*ms {
			s.Errorf("the transfer took %v: it waited for a promise", took)
		}
	})
}

func TestHeldAnswersDoNotDelayShutdownOrStepDown(t *testing.T) {
	t.Parallel()
	for _, shutDown := range []bool{false, true} {
		harness.Simulate(t, options{NonVoters: 1}, func(s *Sim) {
			s.Busy()
			s.Split(s.Incumbent, s.Nodes[3])
			time.Sleep(100 * ms) // the gate is shut, and the non-voter still answers
			verified := make(chan error, 1)
			go func() { verified <- s.Incumbent.Transport().VerifyLeader(s.Context()) }()
			synctest.Wait()
			began := time.Now()
			if shutDown {
				s.Incumbent.Host.Kill() // or raft itself would wait for the voters
				s.Incumbent.Stop()
			}
			if err := <-verified; !errors.Is(err, raft.ErrLeadershipLost) {
				s.Errorf("VerifyLeader returned %v", err)
			}
			if took := time.Since(began); shutDown && took > 10*ms || took > 500*ms {
				s.Errorf("it took %v", took)
			}
		})
	}
}

func TestRemovedLeaderStopsWithoutClose(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Voters: 4}, func(s *Sim) {
		s.Must(s.Incumbent.Raft().RemoveServer(s.Incumbent.ID, 0, 0).Error())
		if _, took := s.Successor(); took > 10*ms {
			s.Errorf("it was replaced after %v", took)
		}
		time.Sleep(time.Second)
		conn, err := s.Incumbent.Host.ListenPacket(simcluster.Port)
		s.Must(err) // the port is free
		s.Must(conn.Close())
		if status := s.Incumbent.Transport().Status(); status.State != raft.Shutdown || status.Armed {
			s.Errorf("status: %+v", status)
		}
	})
}

func TestGateDoesNotDelayANewTermOrPeer(t *testing.T) {
	t.Parallel()
	// With Consul's time-outs, raft's first heartbeat is half a second away.
	for _, udp := range []bool{true, false} {
		harness.Boot(t, options{Voters: 1, RTT: 10 * ms, Raft: simcluster.Multiply(5)}, func(s *Sim) {
			s.Resettle()
			if !udp {
				s.Net.Isolate(s.Incumbent.Host, simnet.UDP)
			}
			joiner := s.Add()
			joiner.Start()
			began := time.Now()
			s.Must(s.Incumbent.Raft().AddVoter(joiner.ID, joiner.Addr, 0, 0).Error())
			if took := time.Since(began); took > 100*ms {
				s.Errorf("adding a voter took %v", took)
			}
			time.Sleep(5 * time.Second)
			s.Incumbent.Raft().LeadershipTransfer()
			s.Successor()
			if took := s.Outage(); took > 40*ms {
				s.Errorf("the first write of the new term took %v", took)
			}
		})
	}
}

func TestHasLeaseNeedsAQuorumOfPromises(t *testing.T) {
	t.Parallel()
	for stock, want := range map[int]bool{0: true, 2: true, 3: false} {
		harness.Simulate(t, options{Voters: 5}, func(s *Sim) {
			for _, f := range s.Followers()[:stock] {
				f.Stock = true
				f.Restart()
				time.Sleep(2 * time.Second)
			}
			s.WantNoElection()
			if got := s.Incumbent.Transport().HasLease(); got != want {
				s.Errorf("with %d stock voters of 5, HasLease is %v", stock, got)
			}
			s.Must(s.Incumbent.Transport().VerifyLeader(s.Context()))
			s.Must(s.Incumbent.Raft().VerifyLeader().Error())
		})
	}
}

func TestVerifyLeaderPassesPromptlyAndOnlyOnTheLeader(t *testing.T) {
	t.Parallel()
	for _, mode := range []dynatune.Mode{dynatune.ModeOn, dynatune.ModeObserve, dynatune.ModeOff} {
		opts := options{RTT: 40 * ms, Plugin: func(_ *node, cfg *dynatune.Config) { cfg.Mode = mode }}
		harness.Simulate(t, opts, func(s *Sim) {
			trans := s.Incumbent.Transport()
			if f := s.Follower().Transport(); f.HasLease() || !errors.Is(f.VerifyLeader(s.Context()), raft.ErrNotLeader) {
				s.Error("a follower passed")
			}
			// Never less than a round trip: an earlier heartbeat proves nothing.
			var mu sync.Mutex
			var took harness.Durations
			var calls sync.WaitGroup
			for range 200 {
				calls.Go(func() {
					began := time.Now()
					if err := trans.VerifyLeader(s.Context()); err != nil {
						s.Error(err)
					}
					mu.Lock()
					defer mu.Unlock()
					took = append(took, time.Since(began))
				})
				time.Sleep(s.Between(0, 3*ms))
			}
			calls.Wait()
			if slices.Min(took) < 40*ms || mode == dynatune.ModeOn && took.Max() > 55*ms || took.Max() > 125*ms {
				s.Errorf("in mode %v, calls took %v", mode, took)
			}

			ctx, cancel := context.WithTimeout(s.Context(), 10*ms)
			defer cancel()
			if err := trans.VerifyLeader(ctx); !errors.Is(err, context.DeadlineExceeded) {
				s.Errorf("with a short deadline: %v", err)
			}
		})
	}
}

func TestLeaseIsContinuous(t *testing.T) {
	t.Parallel()
	for _, rtt := range []time.Duration{ms, 100 * ms, 300 * ms} {
		harness.Simulate(t, options{RTT: rtt}, func(s *Sim) {
			var lapses atomic.Int32
			s.Go(ms, func(int) {
				if !s.Incumbent.Transport().HasLease() {
					lapses.Add(1)
				}
			})
			time.Sleep(5 * time.Second)
			if n := lapses.Load(); n > 0 {
				s.Errorf("at RTT %v the lease lapsed for %d ms in 5 s", rtt, n)
			}
		})
	}
}
