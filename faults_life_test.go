package dynatune_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/simnet"
)

func TestFault23FollowerTCPBlocked(t *testing.T) {
	t.Parallel()
	for _, opts := range []options{{}, {Voters: 5, RTT: 100 * ms}} {
		plugin, stock := versus(t, 2, opts, func(s *sim) time.Duration {
			s.steady()
			f := s.follower()
			s.Net.Isolate(f.Host, simnet.TCP)
			time.Sleep(20 * time.Second)
			age := time.Since(f.Raft().LastContact())
			if s.wantNoElection(); !s.plugin() {
				return age
			}
			if lines := warnings(s.leader); len(lines) != 1 || !strings.Contains(lines[0], "peer="+string(f.ID)) {
				s.Errorf("warnings: %q", lines)
			}
			s.Net.HealAll()
			s.eventually(30*time.Second, "it is armed again", func() bool { return f.Transport().Status().Armed })
			s.wantNoElection()
			return age
		})
		if plugin.min() < stock.min()-time.Second {
			t.Errorf("its last contact was %v ago; with stock %v", plugin, stock)
		}
	}
	for name, hinder := range map[string]func(*sim, *node){
		"a busy follower": func(_ *sim, f *node) { f.Disk.SetLatency(3 * time.Second) },
		"a lossy stream":  func(s *sim, _ *node) { s.Net.SetLinks(simnet.Link{Delay: ms / 2, Loss: 0.1}) },
	} {
		t.Run(name+" is not cut off", func(t *testing.T) {
			needsFullRun(t)
			trials(t, 2, options{}, func(s *sim) {
				s.steady()
				f := s.follower()
				hinder(s, f)
				for range 200 {
					if time.Sleep(100 * ms); time.Since(f.Raft().LastContact()) > 500*ms {
						s.Fatalf("its last contact is %v old", time.Since(f.Raft().LastContact()))
					}
				}
				if lines := warnings(s.leader); len(lines) > 0 {
					s.Errorf("warnings: %q", lines)
				}
			})
		})
	}
}

func TestFault25TimersAreLate(t *testing.T) {
	t.Parallel()
	for _, late := range []time.Duration{3 * ms, 10 * ms, 20 * ms} {
		trials(t, 5, options{}, func(s *sim) {
			for _, n := range s.Followers() {
				n.Host.SetLateness(late)
			}
			time.Sleep(2 * time.Second)
			s.wantNoElection()
			s.wantFailoverWithin(view(s.heir(), s.leader).Timeout + 10*late)
		})
	}
}

func TestFault26GroupIsMadeAnew(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*sim){
		"the old leader runs on":      func(s *sim) { time.Sleep(s.between(100*ms, 400*ms)) },
		"it has stepped down":         func(s *sim) { time.Sleep(s.between(600*ms, 900*ms)) },
		"it is reached by UDP alone":  func(s *sim) { s.Net.Isolate(s.leader.Host, simnet.TCP); time.Sleep(s.between(100*ms, 900*ms)) },
		"it observes, and so is mute": func(s *sim) { s.observeWithoutTCP(s.leader); time.Sleep(s.between(100*ms, 400*ms)) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			trials(t, 15, options{}, func(s *sim) {
				for s.Term() < 8 {
					s.Settle(50 * ms).Raft().LeadershipTransfer()
					time.Sleep(50 * ms)
				}
				s.settle()
				others := s.Followers()
				for _, n := range others {
					n.Kill()
				}
				// It does not reach their rafts, so no old entry finds its way into the new group.
				if s.rand.IntN(2) == 0 {
					s.Net.Isolate(s.leader.Host, simnet.TCP)
				}
				for _, n := range others {
					n.Rebuild()
				}
				end(s)
				s.leader.Kill()
				s.leader.Rebuild()
				s.Net.HealAll()
				s.ForgetElections()
				if took := s.outage(); took > 6*time.Second {
					s.Errorf("the first write took %v", took)
				}
				s.settle()
				s.wantGuardsPass(s.leader)
				s.wantFailoverWithin(60 * ms)
			})
		})
	}
}

func (s *sim) observeWithoutTCP(n *node) {
	s.Net.Isolate(n.Host, simnet.TCP)
	s.must(n.Transport().SetMode(dynatune.ModeObserve))
}

func TestFault27DemotionIsOnItsWayToTheDisk(t *testing.T) {
	t.Parallel()
	for _, remove := range []bool{false, true} {
		for _, write := range []time.Duration{60 * ms, 70 * ms, 200 * ms} {
			trials(t, 5, options{Voters: 5}, func(s *sim) {
				heir := s.heir()
				heir.Disk.SetLatency(write)
				if remove {
					s.leader.Raft().RemoveServer(heir.ID, 0, 0)
				} else {
					s.leader.Raft().DemoteVoter(heir.ID, 0, 0)
				}
				time.Sleep(ms)
				s.wantFailoverWithin(120 * ms)
				time.Sleep(time.Second)
				if heir.Transport().Status().Counters.Successions > 0 || s.Term() != s.term+1 {
					s.Errorf("%s stood, or it took more than a term: %d", heir.ID, s.Term()-s.term)
				}
			})
		}
	}
}

func TestFault28LongReplay(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		entries int
		read    time.Duration
		hung    bool
	}{"slow reads": {5000, 2 * ms, false}, "reads that hang": {100, time.Hour, true}} {
		t.Run(name, func(t *testing.T) {
			quickOnlyIf(t, tc.hung)
			simulate(t, options{}, func(s *sim) {
				for i := range tc.entries {
					s.leader.Raft().Apply(fmt.Appendf(nil, "k=%d", i), 0)
				}
				s.must(s.leader.Raft().Barrier(0).Error())
				for _, n := range s.Nodes {
					n.Kill()
				}
				for _, n := range s.Nodes {
					n.Restart()
					if !tc.hung {
						n.Disk.SetReadLatency(tc.read)
					}
				}
				election, _ := s.successor()
				s.leader, s.term = election.Node, election.Term
				if !tc.hung {
					time.Sleep(30 * time.Second)
					s.wantNoElection()
					return
				}
				time.Sleep(ms / 2) // its first appends have left
				s.leader.Disk.SetReadLatency(40 * time.Second)
				if _, took := s.successor(); took > 15*time.Second {
					s.Errorf("it was replaced after %v", took)
				}
			})
		})
	}
}

func TestFault29LeadersKeepSteppingDown(t *testing.T) {
	t.Parallel()
	t.Run("heartbeats too rare for the lease", func(t *testing.T) {
		rare := func(_ *node, conf *raft.Config) {
			conf.HeartbeatTimeout, conf.ElectionTimeout, conf.CommitTimeout = 30*time.Second, 30*time.Second, 30*time.Second
			conf.LeaderLeaseTimeout = time.Second
		}
		boot(t, options{Raft: rare}, func(s *sim) {
			election, ok := s.AwaitElection(0, 5*time.Minute)
			if !ok {
				s.Fatal("no leader")
			}
			s.leader, s.term = election.Node, election.Term
			time.Sleep(time.Minute)
			s.wantNoElection()
			lines := warnings(s.leader)
			if len(lines) != 1 || !strings.Contains(lines[0], "CommitTimeout") || !strings.Contains(lines[0], "LeaderLeaseTimeout") {
				s.Errorf("warnings: %q", lines)
			}
			s.wantFailoverWithin(60 * ms)
		})
	})
	t.Run("no disk takes a write", func(t *testing.T) {
		simulate(t, options{}, func(s *sim) {
			for _, n := range s.Nodes {
				n.Disk.Fail()
			}
			s.leader.Raft().Barrier(0)
			time.Sleep(20 * time.Second)
			if terms := s.Term() - s.term; terms > 30 {
				s.Errorf("%d terms in 20 s", terms)
			}
			for _, n := range s.Nodes {
				n.Disk.Repair()
			}
			s.settle()
			s.wantFailoverWithin(60 * ms)
		})
	})
}

// Raft's lease is 500 ms. The answers that would renew it come with promises that
// have run out.
func TestFault33AnswersComeLate(t *testing.T) {
	t.Parallel()
	for name, delay := range map[string]func(*sim){
		"every node pauses for 420 ms": func(s *sim) { s.pause(420*ms, s.Nodes...) },
		"RTT steps to 450 ms":          func(s *sim) { s.SetRTT(450 * ms) },
		"RTT steps to 500 ms":          func(s *sim) { s.SetRTT(500 * ms) },
	} {
		for _, load := range []string{"idle", "writes", "reads"} {
			t.Run(name+"/"+load, func(t *testing.T) {
				needsFullRun(t)
				t.Parallel()
				const count = 30
				deposed := func(stock bool) (n int) {
					trials(t, count, options{RTT: 100 * ms, Stock: stock}, func(s *sim) {
						switch load {
						case "writes":
							s.steady()
						case "reads":
							s.Go(20*ms, func(int) { s.leader.Raft().VerifyLeader() })
							time.Sleep(s.between(500*ms, 700*ms))
						}
						delay(s)
						if time.Sleep(5 * time.Second); !s.undisturbed() {
							n++
						}
					})
					return n
				}
				plugin, stock := deposed(false), deposed(true)
				if t.Logf("%d leaders were deposed; with stock %d", plugin, stock); plugin > stock {
					t.Fail()
				}
			})
		}
	}
}

// Only the leader's link is slow, so either follower would make a good leader.
// Each promise has run out on arrival, so the gate must let raft's lease end.
func TestFault33AnswersAlwaysComeTooLate(t *testing.T) {
	needsFullRun(t)
	t.Parallel()
	plugin, stock := versus(t, 3, options{Raft: leaseOf(time.Second)}, func(s *sim) time.Duration {
		for rtt := 10 * ms; rtt <= 1200*ms; rtt += 10 * ms {
			for _, f := range s.Without(s.leader) {
				s.Net.SetLink(s.leader.Host, f.Host, simnet.Link{Delay: rtt / 2})
				s.Net.SetLink(f.Host, s.leader.Host, simnet.Link{Delay: rtt / 2})
			}
			time.Sleep(300 * ms)
		}
		began := time.Now()
		for ; time.Since(began) < time.Minute; time.Sleep(10 * ms) {
			if l := s.Leader(); l != nil && l.Write("k", "v", 5*time.Second) == nil {
				break
			}
		}
		return time.Since(began)
	})
	if plugin.max() > stock.max()+10*time.Second {
		t.Errorf("nothing committed for %v; with stock for %v", plugin.max(), stock.max())
	}
}
