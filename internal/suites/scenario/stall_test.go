package scenario

import (
	"fmt"
	"maps"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// wantEqualState waits until every running node has applied what the leader has.
func wantEqualState(s *Sim) {
	s.Helper()
	s.Outage()
	want := s.Leader().FSM().History()
	for _, n := range s.Nodes {
		s.Eventually(2*time.Minute, string(n.ID)+" has caught up", func() bool {
			if !n.Running() {
				return true
			}
			time.Sleep(200 * ms)
			got := n.FSM().History()
			maps.DeleteFunc(got, func(index uint64, _ string) bool { return want[index] == "" })
			return maps.Equal(got, want)
		})
	}
}

// Every simulation checks for two leaders in a term and for a term going back.
func TestPartitionThatHealsUnderSlowStoresLeavesEqualState(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 15, options{}, func(s *Sim) {
		old := s.Incumbent
		for _, n := range s.Nodes {
			n.Disk.SetLatency(s.Between(5*ms, 80*ms))
		}
		s.Go(5*ms, func(i int) { old.Raft().Apply(fmt.Appendf(nil, "old=%d", i), 5*ms) })
		s.Busy()
		s.Split(old)
		s.Successor()
		time.Sleep(s.Between(0, 300*ms))
		s.Net.HealAll()
		wantEqualState(s)
	})
}

func TestOnlyVotersStandWhenTheLeaderDiesDuringAMembershipChange(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(s *Sim, subject *node){
		"removal":   func(s *Sim, subject *node) { s.Incumbent.Raft().RemoveServer(subject.ID, 0, 0) },
		"demotion":  func(s *Sim, subject *node) { s.Incumbent.Raft().DemoteVoter(subject.ID, 0, 0) },
		"promotion": func(s *Sim, _ *node) { s.Incumbent.Raft().AddVoter(s.Nodes[5].ID, s.Nodes[5].Addr, 0, 0) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Trials(t, 12, options{Voters: 5, NonVoters: 1, RTT: 20 * ms}, func(s *Sim) {
				// The two that must not stand are the nearest to everyone.
				nonVoter, subject := s.Nodes[5], s.Without(s.Incumbent)[0]
				for _, near := range []*node{nonVoter, subject} {
					for _, n := range s.Without(near) {
						s.Net.SetLink(near.Host, n.Host, simnet.Link{Delay: ms})
						s.Net.SetLink(n.Host, near.Host, simnet.Link{Delay: ms})
					}
				}
				time.Sleep(3 * time.Second)
				s.Busy()
				change(s, subject)
				time.Sleep(s.Between(0, 60*ms))
				s.Incumbent.Crash()
				time.Sleep(30 * ms) // what was on the wire has arrived
				var barred []*node
				for _, n := range s.Without(s.Incumbent) {
					if !isVoter(n) {
						barred = append(barred, n)
					}
				}
				if _, took := s.Successor(); took > 400*ms {
					s.Errorf("failover took %v", took)
				}
				s.Outage()
				for _, n := range barred {
					if n.Transport().Status().Counters.Successions > 0 || s.Leader() == n {
						s.Errorf("%s stood, though it is no voter", n.ID)
					}
				}
			})
		})
	}
}

func isVoter(n *node) bool {
	for _, server := range n.Raft().GetConfiguration().Configuration().Servers {
		if server.ID == n.ID {
			return server.Suffrage == raft.Voter
		}
	}
	return false
}

func TestRollingUpgradeAndDowngradeCostNoExtraElection(t *testing.T) {
	t.Parallel()
	mixed := func(n *node, conf *raft.Config) { simcluster.Multiply(float64(1+n.Index%3))(n, conf) }
	for _, opts := range []options{{Stock: true}, {Stock: true, Voters: 5, RTT: 40 * ms, Raft: mixed}} {
		if harness.Quick() && opts.Voters > 3 {
			continue
		}
		harness.Trials(t, 2, opts, func(s *Sim) {
			s.Steady()
			for _, stock := range []bool{false, true} {
				for _, n := range s.Nodes {
					n.Stock = stock
					n.Restart()
					if n == s.Incumbent {
						s.Successor()
						s.Incumbent, s.IncumbentTerm = s.Leader(), s.Term()
					}
					time.Sleep(8 * time.Second)
					s.WantNoElection()
				}
			}
			wantEqualState(s)
		})
	}
}

func TestMixedClusterFailsOverNoSlowerThanStock(t *testing.T) {
	t.Parallel()
	harness.NeedsFullRun(t)
	for _, plugins := range []int{1, 2, 3, 4} {
		t.Run(fmt.Sprintf("%d of 5", plugins), func(t *testing.T) {
			t.Parallel()
			opts := options{Voters: 5, Prepare: func(n *node) { n.Stock = n.Stock || n.Index >= plugins }}
			mixed, stock := harness.Versus(t, 60, opts, (*Sim).Failover)
			// Where too few run the plugin to matter, the two are samples of one
			// distribution, whose means differ by about 5% of itself.
			if mixed.Mean() > stock.Mean()*5/4 || plugins == 4 && mixed.Mean() > stock.Mean()/2 {
				t.Errorf("mean failover is %v; stock's is %v", mixed.Mean(), stock.Mean())
			}
		})
	}
}

func TestStallsThatCreepUpCauseNoElection(t *testing.T) {
	t.Parallel()
	harness.NeedsFullRun(t)
	for _, period := range []time.Duration{200 * ms, time.Second} {
		harness.Trials(t, 3, options{}, func(s *Sim) {
			if s.Rand.IntN(2) == 0 {
				s.Steady()
			}
			for began := time.Now(); time.Since(began) < 70*time.Second; time.Sleep(s.Between(period/2, period)) {
				longest := min(10*ms+90*time.Since(began)/60_000, 100*ms)
				s.Pause(s.Between(0, longest), s.Incumbent)
			}
			s.WantNoElection()
		})
	}
}

func TestPausesWithinTheLeaseCauseNoElection(t *testing.T) {
	t.Parallel()
	for name, who := range map[string]func(*Sim) []*node{
		"a follower":     func(s *Sim) []*node { return []*node{s.Follower()} },
		"every follower": func(s *Sim) []*node { return s.Followers() },
		"every node":     func(s *Sim) []*node { return s.Nodes },
	} {
		for _, length := range []time.Duration{60 * ms, 200 * ms, 480 * ms, 500 * ms, 900 * ms} {
			t.Run(fmt.Sprint(name, "/", length), func(t *testing.T) {
				harness.QuickOnlyIf(t, length == 200*ms)
				t.Parallel()
				var opts options
				if name != "a follower" && length >= 500*ms {
					opts.Raft = harness.LeaseOf(time.Second) // see TestPauseThatOutlastsTheLeaseCostsNoMoreThanWithStock
				}
				harness.Trials(t, 5, opts, func(s *Sim) {
					s.Busy()
					s.Pause(length, who(s)...)
					time.Sleep(3 * time.Second)
					s.WantNoElection()
				})
			})
		}
	}
}

// A leader that wakes after LeaderLeaseTimeout steps down, unless an answer beats
// raft's timer. Here none ever does; internal/suites/soak has the odds on real processes.
// No transport sees that timer, so the plugin only shortens the outage.
func TestPauseThatOutlastsTheLeaseCostsNoMoreThanWithStock(t *testing.T) {
	t.Parallel()
	var deposed [2]int
	plugin, stock := harness.Versus(t, 10, options{}, func(s *Sim) time.Duration {
		s.Busy()
		s.Pause(500*ms, s.Nodes...)
		took := s.Outage()
		if !s.Undisturbed() && s.Plugin() {
			deposed[0]++
		} else if !s.Undisturbed() {
			deposed[1]++
		}
		return took
	})
	if deposed[0] > deposed[1] || plugin.Max() > stock.Mean()/2 {
		t.Errorf("%d leaders were deposed for %v; with stock %d for %v", deposed[0], plugin, deposed[1], stock)
	}
}

func TestStallOfEveryNewLeaderCostsFewElections(t *testing.T) {
	harness.NeedsFullRun(t)
	t.Parallel()
	for _, voters := range []int{3, 5} {
		harness.Trials(t, 5, options{Voters: voters}, func(s *Sim) {
			s.Steady()
			for range 8 {
				s.Pause(300*ms, s.Leader())
				time.Sleep(3 * time.Second)
			}
			if elections := s.Term() - s.IncumbentTerm; elections < 1 || elections > 3 {
				s.Errorf("%d elections, want 1 to 3", elections)
			}
		})
	}
}

func TestBackOffAfterStallsIsForgotten(t *testing.T) {
	t.Parallel()
	harness.NeedsFullRun(t)
	harness.Simulate(t, options{}, func(s *Sim) {
		s.Pause(300*ms, s.Incumbent)
		time.Sleep(6 * time.Minute)
		s.Resettle()
		s.WantFailoverWithin(60 * ms)
	})
}

func TestAnotherTakesOverIfThePreferredSuccessorFails(t *testing.T) {
	t.Parallel()
	dies := func(after time.Duration) func(*Sim, *node) {
		return func(_ *Sim, heir *node) {
			heir.Raft().RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
				if o.Data == raft.Candidate {
					time.AfterFunc(after, heir.Crash)
				}
				return false
			}))
		}
	}
	for name, tc := range map[string]struct {
		voters int
		fault  func(*Sim, *node)
	}{
		"its log store fails":   {5, func(_ *Sim, heir *node) { heir.Disk.Fail() }},
		"its disk hangs":        {5, func(_ *Sim, heir *node) { heir.Disk.SetLatency(20 * time.Second) }},
		"it dies first":         {5, func(_ *Sim, heir *node) { heir.Crash() }},
		"it dies as it stands":  {5, dies(0)},
		"it dies after it asks": {5, dies(ms / 4)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			plugin, stock := harness.Versus(t, 10, options{Voters: tc.voters}, func(s *Sim) time.Duration {
				heir := s.Heir()
				tc.fault(s, heir)
				s.Incumbent.Crash()
				took := s.Outage()
				if s.Plugin() && name != "it dies first" && heir.Transport().Status().Counters.Successions == 0 {
					s.Errorf("%s was not the preferred successor", heir.ID)
				}
				return took
			})
			if plugin.Max() > stock.Mean() {
				t.Errorf("writes were down for up to %v; with stock for %v on average", plugin.Max(), stock.Mean())
			}
		})
	}
}

func TestTransfersSucceedAsOftenAsWithStock(t *testing.T) {
	t.Parallel()
	for _, rtt := range []time.Duration{ms, 100 * ms, 300 * ms} {
		for _, lagging := range []bool{false, true} {
			t.Run(fmt.Sprintf("%v/lagging=%v", rtt, lagging), func(t *testing.T) {
				harness.QuickOnlyIf(t, rtt == 100*ms)
				t.Parallel()
				// Far and lagging, raft's deadline often passes just before the
				// transfer succeeds. Only many trials can compare how often.
				count := 5
				if rtt == 300*ms && lagging {
					count = 40
				}
				successes := func(stock bool) (inTime int) {
					harness.Trials(t, count, options{RTT: rtt, Stock: stock}, func(s *Sim) {
						s.WriteEvery(max(7*ms, rtt/10))
						target := s.Follower()
						if lagging {
							target.Disk.SetLatency(200 * ms)
						}
						time.Sleep(time.Second)
						target.Disk.Repair()
						watchLeases(s)
						err := s.Incumbent.Raft().LeadershipTransferToServer(target.ID, target.Addr).Error()
						time.Sleep(3 * time.Second)
						if moved := s.Leader() == target && s.Term() == s.IncumbentTerm+1; !moved && !stock {
							s.Errorf("the transfer failed, or took more than a term: %v", err)
						} else if moved && err == nil {
							inTime++
						}
					})
					return inTime
				}
				if plugin, stock := successes(false), successes(true); plugin < stock {
					t.Errorf("%d transfers succeeded in one term; with stock %d", plugin, stock)
				}
			})
		}
	}
}
