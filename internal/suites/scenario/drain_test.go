package scenario

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func drainWithin(n *node, limit time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	return n.Watcher().Drain(ctx)
}

func wantNotDrained(s *Sim, n *node, limit time.Duration, reason string) {
	s.Helper()
	if err := drainWithin(n, limit); !errors.Is(err, dynatune.ErrNotDrained) || !strings.Contains(err.Error(), reason) {
		s.Fatalf("Drain on %s: got %v, want ErrNotDrained with %q", n.ID, err, reason)
	}
}

func inMode(mode dynatune.Mode) func(*node, *dynatune.Config) {
	return func(_ *node, cfg *dynatune.Config) { cfg.Mode = mode }
}

// commitGaps keeps the longest time between two commits.
type commitGaps struct {
	mu      sync.Mutex
	last    time.Time
	longest time.Duration
}

func (g *commitGaps) note(*node) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.last, g.longest = time.Now(), max(g.longest, time.Since(g.last))
}

// take returns the longest gap up to now, and starts afresh.
func (g *commitGaps) take() (longest time.Duration) {
	g.mu.Lock()
	defer g.mu.Unlock()
	longest, g.longest, g.last = max(g.longest, time.Since(g.last)), 0, time.Now()
	return longest
}

func TestRollingRestartByDrainLeavesNoGapOver100ms(t *testing.T) {
	harness.Long(t)
	t.Parallel()
	for name, opts := range map[string]options{
		"three voters, given keys":  {},
		"three voters, agreed keys": {Plugin: keyless},
		"five voters, given keys":   {Voters: 5},
		"five voters, agreed keys":  {Voters: 5, Plugin: keyless},
		"with a non-voter":          {NonVoters: 1, Plugin: keyless},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.QuickOnlyIf(t, name == "three voters, agreed keys")
			var gaps commitGaps
			var worst, drains harness.Durations
			opts.Raft, opts.Committed = simcluster.Multiply(5), gaps.note
			harness.Trials(t, 12, opts, func(s *Sim) {
				s.Busy()
				gaps.take()
				var restarts sync.WaitGroup
				defer restarts.Wait()
				for range 2 {
					for _, i := range s.Rand.Perm(len(s.Nodes)) {
						n, began := s.Nodes[i], time.Now()
						s.Must(drainWithin(n, 10*time.Second))
						drains = append(drains, time.Since(began))
						// The next Drain begins at once, while this server is still down.
						[]func(){n.Stop, n.Kill}[s.Rand.IntN(2)]()
						down := []time.Duration{0, s.Between(0, 50*ms), s.Between(0, 1500*ms)}[s.Rand.IntN(3)]
						restarts.Go(func() { time.Sleep(down); n.Restart() })
					}
					restarts.Wait()
				}
				time.Sleep(time.Second)
				gap := gaps.take()
				if worst = append(worst, gap); gap > 100*ms {
					s.Errorf("nothing committed for %v", gap)
				}
			})
			t.Logf("longest gap: %v; Drain: %v", worst, drains)
		})
	}
}

// Each fault strikes an idle group in the instant before the call, so nothing but Drain can have found it.
func TestDrainRefusesWhileAnotherServerOfThreeIsDownOrBehind(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*Sim, *node){
		"stopped":                 func(_ *Sim, n *node) { n.Stop() },
		"killed":                  func(_ *Sim, n *node) { n.Kill() },
		"without power":           func(_ *Sim, n *node) { n.Crash() },
		"paused":                  func(_ *Sim, n *node) { n.Host.Pause() },
		"with a hung disk":        func(_ *Sim, n *node) { n.Disk.Hang() },
		"with a full disk":        func(_ *Sim, n *node) { n.Disk.Fill() },
		"with a slow disk":        func(_ *Sim, n *node) { n.Disk.SetLatency(time.Second) },
		"cut off from the leader": func(s *Sim, n *node) { s.Sever(s.Incumbent, n) },
		"without TCP":             func(s *Sim, n *node) { s.Net.Isolate(n.Host, simnet.TCP) },
		"replaced by a stranger":  func(s *Sim, n *node) { s.Usurp(n, false) },
	} {
		for _, mode := range []dynatune.Mode{dynatune.ModeOn, dynatune.ModeObserve, dynatune.ModeOff} {
			t.Run(fmt.Sprint(name, ", mode ", mode), func(t *testing.T) {
				t.Parallel()
				harness.QuickOnlyIf(t, mode == dynatune.ModeOn)
				for _, leads := range []bool{true, false} {
					harness.Simulate(t, options{Plugin: inMode(mode)}, func(s *Sim) {
						victim, n := s.Followers()[0], s.Followers()[1]
						if leads {
							n = s.Incumbent
						}
						fault(s, victim)
						wantNotDrained(s, n, 3*time.Second, string(victim.ID))
						s.WantNoElection()
					})
				}
			})
		}
	}
}

func TestDrainForgetsAServerThatStopsWhileItWaits(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Voters: 5}, func(s *Sim) {
		f := s.Followers()
		f[0].Kill()
		f[1].Kill()
		time.AfterFunc(time.Second, f[2].Crash)
		time.AfterFunc(time.Second+ms, f[1].Restart)
		wantNotDrained(s, f[3], 4*time.Second, string(f[2].ID)+" does not answer")
	})
}

func TestDrainWaitsUntilARestartedVoterIsFreeToVote(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		leader  dynatune.Mode
		samples int
	}{
		"a leader that is off holds no lease, and cannot free it": {leader: dynatune.ModeOff},
		// Only the leader's waiver would end the promise, and a transfer can overtake that.
		"until it has tuned it cannot retract its long promise": {samples: 1000},
	} {
		t.Run(name, func(t *testing.T) {
			slowToTune := func(_ *node, cfg *dynatune.Config) { cfg.Tuning.MinSamples = tc.samples }
			harness.Simulate(t, options{Raft: simcluster.Multiply(5), Plugin: slowToTune}, func(s *Sim) {
				s.Must(s.Incumbent.Transport().SetMode(tc.leader))
				restarted, other := s.Followers()[0], s.Followers()[1]
				restarted.Restart()
				wantNotDrained(s, s.Incumbent, 1900*ms, string(restarted.ID)+" is not yet free to vote")
				s.WantNoElection()
				s.Must(drainWithin(other, time.Second))
			})
		})
	}
}

func TestDrainWaitsForAStateMachineThatReplaysItsLog(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 6, options{}, func(s *Sim) {
		for i := range 500 {
			s.Must(s.Incumbent.Write("k", fmt.Sprint(i), time.Second))
		}
		slow := s.Follower()
		slow.Restart()
		slow.FSM().SetApplyTime(4 * ms)
		wantNotDrained(s, s.Incumbent, time.Second, string(slow.ID)+" is behind in applying")
		s.WantNoElection()
		s.Must(drainWithin(s.Incumbent, 2*time.Second))
	})
}

// The entry in which it hangs has left raft's queue, and an idle group puts no other there.
func TestDrainRefusesWhileAStateMachineHangsInTheLastWrite(t *testing.T) {
	t.Parallel()
	for _, leads := range []bool{true, false} {
		harness.Simulate(t, options{}, func(s *Sim) {
			hung, n := s.Followers()[0], s.Followers()[1]
			if leads {
				n = s.Incumbent
			}
			hung.FSM().Hang(10 * time.Second)
			s.Must(s.Incumbent.Write("k", "v", time.Second))
			time.Sleep(time.Second)
			wantNotDrained(s, n, 3*time.Second, string(hung.ID)+" is behind in applying")
			s.WantNoElection()
		})
	}
}

func TestDrainSucceedsInEveryRoleAndMode(t *testing.T) {
	t.Parallel()
	for name, opts := range map[string]options{
		"on": {}, "observe": {Plugin: inMode(dynatune.ModeObserve)}, "off": {Plugin: inMode(dynatune.ModeOff)},
		"far apart":  {RTT: 200 * ms},
		"slow disks": {Prepare: func(n *node) { n.Disk.SetLatency(150 * ms) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.QuickOnlyIf(t, name == "on")
			opts.NonVoters = 1
			for _, busy := range []bool{false, true} {
				harness.Simulate(t, opts, func(s *Sim) {
					if busy {
						s.Steady()
					}
					for _, n := range s.Followers() {
						s.Must(drainWithin(n, 5*time.Second))
					}
					s.WantNoElection()
					s.Must(drainWithin(s.Incumbent, 5*time.Second))
					if leader := s.Leader(); leader == nil || leader == s.Incumbent || s.Term() != s.IncumbentTerm+1 {
						s.Errorf("after Drain the term is %d, want another leader in term %d", s.Term(), s.IncumbentTerm+1)
					}
				})
			}
		})
	}
}

func TestDrainHandsOverToTheFirstInLineThatIsCaughtUp(t *testing.T) {
	t.Parallel()
	byIndex := func(n *node, cfg *dynatune.Config) { cfg.Priority = n.Index }
	harness.Simulate(t, options{Voters: 5, Plugin: byIndex}, func(s *Sim) {
		f := s.Followers()
		f[3].Disk.Hang()
		s.Must(drainWithin(s.Incumbent, time.Second))
		if s.Leader() != f[2] {
			s.Errorf("%s leads, want %s", s.Leader().ID, f[2].ID)
		}
	})
}

func TestDrainOnOneServerTwiceAtOnceCostsOneTerm(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		other := make(chan error)
		go func() { other <- drainWithin(s.Incumbent, time.Second) }()
		s.Must(errors.Join(drainWithin(s.Incumbent, time.Second), <-other))
		if s.Term() != s.IncumbentTerm+1 {
			s.Errorf("the term went from %d to %d", s.IncumbentTerm, s.Term())
		}
	})
}

func TestDrainEndsWithoutADeadline(t *testing.T) {
	t.Parallel()
	for reason, tc := range map[string]struct {
		voters int
		fault  func(*Sim)
		takes  time.Duration
		cause  error
	}{
		"the only voter":        {1, func(*Sim) {}, 0, dynatune.ErrNotDrained},
		"two voters needs both": {2, func(*Sim) {}, 0, dynatune.ErrNotDrained},
		"does not answer":       {3, func(s *Sim) { s.Follower().Crash() }, 30 * time.Second, context.DeadlineExceeded},
		"shutdown": {3, func(s *Sim) {
			s.Follower().Crash()
			time.AfterFunc(time.Second, s.Incumbent.Stop)
		}, time.Second, raft.ErrRaftShutdown},
	} {
		harness.Simulate(t, options{Voters: tc.voters}, func(s *Sim) {
			tc.fault(s)
			began, last := time.Now(), s.Incumbent.Raft().LastIndex()
			err := s.Incumbent.Watcher().Drain(context.Background())
			if !errors.Is(err, dynatune.ErrNotDrained) || !errors.Is(err, tc.cause) || !strings.Contains(err.Error(), reason) || time.Since(began) != tc.takes {
				s.Errorf("got %v after %v, want %q after %v", err, time.Since(began), reason, tc.takes)
			}
			if grown := s.Incumbent.Raft().LastIndex() - last; grown > 0 {
				s.Errorf("%s: Drain wrote %d entries though no quorum answered", reason, grown)
			}
		})
	}
}

// asEarlierRelease answers the roll call's parcels as the second release does, which declines them.
type asEarlierRelease struct{ *raft.NetworkTransport }

func (e asEarlierRelease) AppendEntries(id raft.ServerID, to raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if content := req.Leader; dynatune.IsPluginRequest(req) && len(content) > 0 && content[0] == 4 { //nolint:staticcheck // parcels borrow the field
		unknown := *req
		unknown.Leader = []byte{255} //nolint:staticcheck // likewise
		req = &unknown
	}
	return e.NetworkTransport.AppendEntries(id, to, req, resp)
}

func TestDrainAmongStockServersAndEarlierReleases(t *testing.T) {
	t.Parallel()
	for name, opts := range map[string]options{
		"stock":   {Prepare: func(n *node) { n.Stock = n.Index > 0 }},
		"earlier": {Wrap: func(_ *node, inner *raft.NetworkTransport) raft.Transport { return asEarlierRelease{inner} }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Simulate(t, opts, func(s *Sim) {
				n := s.Nodes[0]
				if s.Incumbent != n {
					s.Must(s.Incumbent.Raft().LeadershipTransferToServer(n.ID, n.Addr).Error())
					s.Resettle()
				}
				// The leader hands over, and then cannot have the new one write.
				wantNotDrained(s, n, 3*time.Second, "only a write can show")
				s.Resettle()
				s.Steady()
				s.Must(drainWithin(n, 200*ms))
				other := s.Without(n, s.Incumbent)[0]
				s.Sever(s.Incumbent, other)
				wantNotDrained(s, n, 3*time.Second, string(other.ID)+" is behind")
				other.Kill()
				wantNotDrained(s, n, 3*time.Second, string(other.ID)+" does not answer")
				s.WantNoElection()
			})
		})
	}
}

func TestDrainRefusesOnAServerThatMissedAChangeOfMembership(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		n, absent := s.Follower(), s.Add()
		n.Disk.Hang()
		s.Incumbent.Raft().AddVoter(absent.ID, absent.Addr, 0, 0)
		time.Sleep(100 * ms)
		wantNotDrained(s, n, 300*ms, "knows other voters")
	})
}

func wantTolerance(s *Sim, limit time.Duration, want int, nodes ...*node) {
	s.Helper()
	s.Eventually(limit, fmt.Sprint("a failure tolerance of ", want), func() bool {
		return !slices.ContainsFunc(nodes, func(n *node) bool {
			status := n.Transport().Status()
			return !status.FailureToleranceKnown || status.FailureTolerance != want
		})
	})
}

func TestStatusCountsTheFailuresThatTheGroupWouldSurvive(t *testing.T) {
	t.Parallel()
	for _, mode := range []dynatune.Mode{dynatune.ModeOn, dynatune.ModeObserve} {
		harness.Simulate(t, options{Voters: 5, NonVoters: 1, Plugin: inMode(mode)}, func(s *Sim) {
			s.Steady()
			f := s.Followers()
			wantTolerance(s, 0, 2, s.Nodes...)
			f[0].Crash()
			wantTolerance(s, time.Second, 1, s.Without(f[0])...)
			f[1].Disk.Hang()
			wantTolerance(s, time.Second, 0, s.Without(f[0])...)
			f[1].Disk.Repair()
			f[0].Restart()
			wantTolerance(s, 15*time.Second, 2, s.Nodes...)
		})
	}
}

func TestFailureToleranceFallsLongBeforeRaftsTimeouts(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 4, options{Raft: simcluster.Multiply(5)}, func(s *Sim) {
		lost := s.Follower()
		lost.Crash()
		wantTolerance(s, 500*ms, 0, s.Without(lost)...)
	})
}

func TestStatusKeepsCountingAFarFollowerUnderLoad(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		far := s.Follower()
		s.Net.SetLink(s.Incumbent.Host, far.Host, simnet.Link{Delay: 30 * ms})
		s.Busy()
		for range 200 {
			time.Sleep(9 * ms)
			wantTolerance(s, 0, 1, s.Incumbent)
		}
		if view := harness.View(s.Incumbent, far); view.Lag == 0 {
			s.Errorf("the far follower has no lag: %+v", view)
		}
	})
}

func TestStatusGivesEachPeersLag(t *testing.T) {
	t.Parallel()
	for _, opts := range []options{{}, {Plugin: inMode(dynatune.ModeOff)}} {
		harness.Simulate(t, opts, func(s *Sim) {
			behind, level := s.Followers()[0], s.Followers()[1]
			behind.Disk.Hang()
			for range 7 {
				s.Must(s.Incumbent.Write("k", "v", time.Second))
			}
			for _, want := range []struct {
				from, of *node
				lag      uint64
				known    bool
			}{{s.Incumbent, behind, 7, true}, {s.Incumbent, level, 0, true}, {level, s.Incumbent, 0, true}, {level, behind, 0, false}} {
				if got := harness.View(want.from, want.of); got.Lag != want.lag || got.LagKnown != want.known {
					s.Errorf("%s sees %+v, want a lag of %d (known: %v)", want.from.ID, got, want.lag, want.known)
				}
			}
		})
	}
}

func TestStatusSaysWhenItDoesNotKnowTheFailureTolerance(t *testing.T) {
	t.Parallel()
	for name, cause := range map[string]func(*Sim, *node){
		"the leader is off":   func(s *Sim, _ *node) { s.Must(s.Incumbent.Transport().SetMode(dynatune.ModeOff)) },
		"the follower is off": func(s *Sim, n *node) { s.Must(n.Transport().SetMode(dynatune.ModeOff)) },
		"it is cut off":       func(s *Sim, n *node) { s.Split(n) },
		"it has shut down":    func(_ *Sim, n *node) { n.Stop() },
	} {
		harness.Simulate(t, options{}, func(s *Sim) {
			n := s.Follower()
			wantTolerance(s, 0, 1, n)
			cause(s, n)
			time.Sleep(500 * ms)
			if status := n.Transport().Status(); status.FailureToleranceKnown || status.FailureTolerance != 0 {
				s.Errorf("%s: %+v", name, status)
			}
		})
	}
}

func TestDrainRefusesForAHungStateMachineEvenIfTheLeadersLags(t *testing.T) {
	t.Parallel()
	for _, hangs := range []bool{true, false} {
		harness.Simulate(t, options{}, func(s *Sim) {
			needed, n := s.Followers()[0], s.Followers()[1]
			s.Incumbent.FSM().SetApplyTime(50 * ms)
			needed.FSM().SetApplyTime(50 * ms)
			if hangs {
				needed.FSM().Hang(20 * time.Second)
			}
			for i := range 80 {
				s.Incumbent.Raft().Apply(fmt.Appendf(nil, "k=%d", i), time.Second)
				time.Sleep(2 * ms)
			}
			if hangs {
				wantNotDrained(s, n, 2*time.Second, string(needed.ID)+" is behind in applying")
			} else {
				s.Must(drainWithin(n, 2*time.Second)) // a load that holds up every state machine is no reason to wait
			}
			time.Sleep(30 * time.Second)
		})
	}
}

// deaf is the transport of a leader that loses one follower's answers to appends.
type deaf struct {
	*raft.NetworkTransport
	to *atomic.Pointer[node]
}

func (d deaf) AppendEntries(id raft.ServerID, target raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	err := d.NetworkTransport.AppendEntries(id, target, req, resp)
	if n := d.to.Load(); n != nil && n.ID == id && !dynatune.IsPluginRequest(req) {
		return errors.New("the answer is lost")
	}
	return err
}

func TestDrainRefusesWhileTheLeaderMissesAVotersAnswers(t *testing.T) {
	t.Parallel()
	var unheard atomic.Pointer[node]
	lossy := options{Network: noPipelines, Wrap: func(_ *node, inner *raft.NetworkTransport) raft.Transport { return deaf{inner, &unheard} }}
	harness.Simulate(t, lossy, func(s *Sim) {
		unheard.Store(s.Followers()[0])
		wantNotDrained(s, s.Followers()[1], 3*time.Second, string(s.Followers()[0].ID))
	})
	for _, after := range []time.Duration{0, 10 * ms, 100 * ms} {
		harness.Simulate(t, options{}, func(s *Sim) {
			cut, n := s.Followers()[0], s.Followers()[1]
			s.Steady()
			s.Net.Cut(cut.Host, s.Incumbent.Host, simnet.Both)
			time.Sleep(after)
			wantNotDrained(s, n, 3*time.Second, string(cut.ID))
		})
	}
}
