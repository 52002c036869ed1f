package dynatune_test

import (
	"fmt"
	"maps"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/simnet"
)

// wantEqualState waits until every running node has applied what the leader has.
func (s *sim) wantEqualState() {
	s.Helper()
	s.outage()
	want := s.Leader().FSM().History()
	for _, n := range s.Nodes {
		s.eventually(2*time.Minute, string(n.ID)+" has caught up", func() bool {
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
func TestFault01PartitionHealsUnderSlowStores(t *testing.T) {
	t.Parallel()
	trials(t, 15, options{}, func(s *sim) {
		old := s.leader
		for _, n := range s.Nodes {
			n.Disk.SetLatency(s.between(5*ms, 80*ms))
		}
		s.Go(5*ms, func(i int) { old.Raft().Apply(fmt.Appendf(nil, "old=%d", i), 5*ms) })
		s.busy()
		s.split(old)
		s.successor()
		time.Sleep(s.between(0, 300*ms))
		s.Net.HealAll()
		s.wantEqualState()
	})
}

func TestFault03LeaderDiesDuringMembershipChange(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(s *sim, subject *node){
		"removal":   func(s *sim, subject *node) { s.leader.Raft().RemoveServer(subject.ID, 0, 0) },
		"demotion":  func(s *sim, subject *node) { s.leader.Raft().DemoteVoter(subject.ID, 0, 0) },
		"promotion": func(s *sim, _ *node) { s.leader.Raft().AddVoter(s.Nodes[5].ID, s.Nodes[5].Addr, 0, 0) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			trials(t, 12, options{Voters: 5, NonVoters: 1, RTT: 20 * ms}, func(s *sim) {
				// The two that must not stand are the nearest to everyone.
				nonVoter, subject := s.Nodes[5], s.Without(s.leader)[0]
				for _, near := range []*node{nonVoter, subject} {
					for _, n := range s.Without(near) {
						s.Net.SetLink(near.Host, n.Host, simnet.Link{Delay: ms})
						s.Net.SetLink(n.Host, near.Host, simnet.Link{Delay: ms})
					}
				}
				time.Sleep(3 * time.Second)
				s.busy()
				change(s, subject)
				time.Sleep(s.between(0, 60*ms))
				s.leader.Crash()
				time.Sleep(30 * ms) // what was on the wire has arrived
				var barred []*node
				for _, n := range s.Without(s.leader) {
					if !isVoter(n) {
						barred = append(barred, n)
					}
				}
				if _, took := s.successor(); took > 400*ms {
					s.Errorf("failover took %v", took)
				}
				s.outage()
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

func TestFault04RollingUpgradeAndDowngrade(t *testing.T) {
	t.Parallel()
	mixed := func(n *node, conf *raft.Config) { simcluster.Multiply(float64(1+n.Index%3))(n, conf) }
	for _, opts := range []options{{Stock: true}, {Stock: true, Voters: 5, RTT: 40 * ms, Raft: mixed}} {
		if quick() && opts.Voters > 3 {
			continue
		}
		trials(t, 2, opts, func(s *sim) {
			s.steady()
			for _, stock := range []bool{false, true} {
				for _, n := range s.Nodes {
					n.Stock = stock
					n.Restart()
					if n == s.leader {
						s.successor()
						s.leader, s.term = s.Leader(), s.Term()
					}
					time.Sleep(8 * time.Second)
					s.wantNoElection()
				}
			}
			s.wantEqualState()
		})
	}
}

func TestFault04MixedClusterFailsOverNoSlower(t *testing.T) {
	t.Parallel()
	needsFullRun(t)
	for _, plugins := range []int{1, 2, 3, 4} {
		t.Run(fmt.Sprintf("%d of 5", plugins), func(t *testing.T) {
			t.Parallel()
			opts := options{Voters: 5, Prepare: func(n *node) { n.Stock = n.Stock || n.Index >= plugins }}
			mixed, stock := versus(t, 60, opts, (*sim).failover)
			// Where too few run the plugin to matter, the two are samples of one
			// distribution, whose means differ by about 5% of itself.
			if mixed.mean() > stock.mean()*5/4 || plugins == 4 && mixed.mean() > stock.mean()/2 {
				t.Errorf("mean failover is %v; stock's is %v", mixed.mean(), stock.mean())
			}
		})
	}
}

func TestFault09StallsCreepUp(t *testing.T) {
	t.Parallel()
	needsFullRun(t)
	for _, period := range []time.Duration{200 * ms, time.Second} {
		trials(t, 3, options{}, func(s *sim) {
			if s.rand.IntN(2) == 0 {
				s.steady()
			}
			for began := time.Now(); time.Since(began) < 70*time.Second; time.Sleep(s.between(period/2, period)) {
				longest := min(10*ms+90*time.Since(began)/60_000, 100*ms)
				s.pause(s.between(0, longest), s.leader)
			}
			s.wantNoElection()
		})
	}
}

func TestFault10Pauses(t *testing.T) {
	t.Parallel()
	for name, who := range map[string]func(*sim) []*node{
		"a follower":     func(s *sim) []*node { return []*node{s.follower()} },
		"every follower": func(s *sim) []*node { return s.Followers() },
		"every node":     func(s *sim) []*node { return s.Nodes },
	} {
		for _, length := range []time.Duration{60 * ms, 200 * ms, 480 * ms, 500 * ms, 900 * ms} {
			t.Run(fmt.Sprint(name, "/", length), func(t *testing.T) {
				quickOnlyIf(t, length == 200*ms)
				t.Parallel()
				var opts options
				if name != "a follower" && length >= 500*ms {
					opts.Raft = leaseOf(time.Second) // see TestFault10PauseOutlastsTheLease
				}
				trials(t, 5, opts, func(s *sim) {
					s.busy()
					s.pause(length, who(s)...)
					time.Sleep(3 * time.Second)
					s.wantNoElection()
				})
			})
		}
	}
}

// A leader that wakes after LeaderLeaseTimeout steps down, unless an answer beats
// raft's timer. Here none ever does; internal/soak has the odds on real processes.
// No transport sees that timer, so the plugin only shortens the outage.
func TestFault10PauseOutlastsTheLease(t *testing.T) {
	t.Parallel()
	var deposed [2]int
	plugin, stock := versus(t, 10, options{}, func(s *sim) time.Duration {
		s.busy()
		s.pause(500*ms, s.Nodes...)
		took := s.outage()
		if !s.undisturbed() && s.plugin() {
			deposed[0]++
		} else if !s.undisturbed() {
			deposed[1]++
		}
		return took
	})
	if deposed[0] > deposed[1] || plugin.max() > stock.mean()/2 {
		t.Errorf("%d leaders were deposed for %v; with stock %d for %v", deposed[0], plugin, deposed[1], stock)
	}
}

func TestFault11EveryNewLeaderStalls(t *testing.T) {
	needsFullRun(t)
	t.Parallel()
	for _, voters := range []int{3, 5} {
		trials(t, 5, options{Voters: voters}, func(s *sim) {
			s.steady()
			for range 8 {
				s.pause(300*ms, s.Leader())
				time.Sleep(3 * time.Second)
			}
			if elections := s.Term() - s.term; elections < 1 || elections > 3 {
				s.Errorf("%d elections, want 1 to 3", elections)
			}
		})
	}
}

func TestFault11BackOffIsForgotten(t *testing.T) {
	t.Parallel()
	needsFullRun(t)
	simulate(t, options{}, func(s *sim) {
		s.pause(300*ms, s.leader)
		time.Sleep(6 * time.Minute)
		s.settle()
		s.wantFailoverWithin(60 * ms)
	})
}

// heir returns the follower that succession will choose in an idle cluster with
// equal links.
func (s *sim) heir() *node { return s.Followers()[0] }

func TestFault13PreferredSuccessorFails(t *testing.T) {
	t.Parallel()
	dies := func(after time.Duration) func(*sim, *node) {
		return func(_ *sim, heir *node) {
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
		fault  func(*sim, *node)
	}{
		"its log store fails":   {5, func(_ *sim, heir *node) { heir.Disk.Fail() }},
		"its disk hangs":        {5, func(_ *sim, heir *node) { heir.Disk.SetLatency(20 * time.Second) }},
		"it dies first":         {5, func(_ *sim, heir *node) { heir.Crash() }},
		"it dies as it stands":  {5, dies(0)},
		"it dies after it asks": {5, dies(ms / 4)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			plugin, stock := versus(t, 10, options{Voters: tc.voters}, func(s *sim) time.Duration {
				heir := s.heir()
				tc.fault(s, heir)
				s.leader.Crash()
				took := s.outage()
				if s.plugin() && name != "it dies first" && heir.Transport().Status().Counters.Successions == 0 {
					s.Errorf("%s was not the preferred successor", heir.ID)
				}
				return took
			})
			if plugin.max() > stock.mean() {
				t.Errorf("writes were down for up to %v; with stock for %v on average", plugin.max(), stock.mean())
			}
		})
	}
}

func TestFault19Transfers(t *testing.T) {
	t.Parallel()
	for _, rtt := range []time.Duration{ms, 100 * ms, 300 * ms} {
		for _, lagging := range []bool{false, true} {
			t.Run(fmt.Sprintf("%v/lagging=%v", rtt, lagging), func(t *testing.T) {
				quickOnlyIf(t, rtt == 100*ms)
				t.Parallel()
				// Far and lagging, raft's deadline often passes just before the
				// transfer succeeds. Only many trials can compare how often.
				count := 5
				if rtt == 300*ms && lagging {
					count = 40
				}
				successes := func(stock bool) (inTime int) {
					trials(t, count, options{RTT: rtt, Stock: stock}, func(s *sim) {
						s.WriteEvery(max(7*ms, rtt/10))
						target := s.follower()
						if lagging {
							target.Disk.SetLatency(200 * ms)
						}
						time.Sleep(time.Second)
						target.Disk.Repair()
						s.watchLeases()
						err := s.leader.Raft().LeadershipTransferToServer(target.ID, target.Addr).Error()
						time.Sleep(3 * time.Second)
						if moved := s.Leader() == target && s.Term() == s.term+1; !moved && !stock {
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
