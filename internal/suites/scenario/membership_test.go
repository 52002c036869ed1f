package scenario

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func TestFollowerWhoseTCPIsBlockedIsWarnedOfAndCausesNoElection(t *testing.T) {
	harness.NeedsFullRun(t)
	t.Parallel()
	for _, opts := range []options{{}, {Voters: 5, RTT: 100 * ms}} {
		plugin, stock := harness.Versus(t, 2, opts, func(s *Sim) time.Duration {
			s.Steady()
			f := s.Follower()
			s.Net.Isolate(f.Host, simnet.TCP)
			time.Sleep(20 * time.Second)
			age := time.Since(f.Raft().LastContact())
			if s.WantNoElection(); !s.Plugin() {
				return age
			}
			if lines := harness.Warnings(s.Incumbent); len(lines) != 1 || !strings.Contains(lines[0], "peer="+string(f.ID)) {
				s.Errorf("warnings: %q", lines)
			}
			s.Net.HealAll()
			s.Eventually(30*time.Second, "it is armed again", func() bool { return f.Transport().Status().Armed })
			s.WantNoElection()
			return age
		})
		if plugin.Min() < stock.Min()-time.Second {
			t.Errorf("its last contact was %v ago; with stock %v", plugin, stock)
		}
	}
	for name, hinder := range map[string]func(*Sim, *node){
		"a busy follower": func(_ *Sim, f *node) { f.Disk.SetLatency(3 * time.Second) },
		"a lossy stream":  func(s *Sim, _ *node) { s.Net.SetLinks(simnet.Link{Delay: ms / 2, Loss: 0.1}) },
	} {
		t.Run(name+" is not cut off", func(t *testing.T) {
			harness.NeedsFullRun(t)
			harness.Trials(t, 2, options{}, func(s *Sim) {
				s.Steady()
				f := s.Follower()
				hinder(s, f)
				for range 200 {
					if time.Sleep(100 * ms); time.Since(f.Raft().LastContact()) > 500*ms {
						s.Fatalf("its last contact is %v old", time.Since(f.Raft().LastContact()))
					}
				}
				if lines := harness.Warnings(s.Incumbent); len(lines) > 0 {
					s.Errorf("warnings: %q", lines)
				}
			})
		})
	}
}

func TestLateTimersDelayAFailoverOnlyALittle(t *testing.T) {
	t.Parallel()
	for _, late := range []time.Duration{3 * ms, 10 * ms, 20 * ms} {
		harness.Trials(t, 5, options{}, func(s *Sim) {
			for _, n := range s.Followers() {
				n.Host.SetLateness(late)
			}
			time.Sleep(2 * time.Second)
			s.WantNoElection()
			s.WantFailoverWithin(harness.View(s.Heir(), s.Incumbent).Timeout + 10*late)
		})
	}
}

func TestGroupThatIsMadeAnewCommitsAndFailsOverFast(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*Sim){
		"the old leader runs on":      func(s *Sim) { time.Sleep(s.Between(100*ms, 400*ms)) },
		"it has stepped down":         func(s *Sim) { time.Sleep(s.Between(600*ms, 900*ms)) },
		"it is reached by UDP alone":  func(s *Sim) { s.Net.Isolate(s.Incumbent.Host, simnet.TCP); time.Sleep(s.Between(100*ms, 900*ms)) },
		"it observes, and so is mute": func(s *Sim) { observeWithoutTCP(s, s.Incumbent); time.Sleep(s.Between(100*ms, 400*ms)) },
	} {
		t.Run(name, func(t *testing.T) {
			harness.QuickOnlyIf(t, name == "it has stepped down")
			t.Parallel()
			harness.Trials(t, 15, options{}, func(s *Sim) {
				for s.Term() < 8 {
					s.Settle(50 * ms).Raft().LeadershipTransfer()
					time.Sleep(50 * ms)
				}
				s.Resettle()
				others := s.Followers()
				s.ForgetElections()
				for _, n := range others {
					n.Kill()
				}
				// It does not reach their rafts, so no old entry finds its way into the new group.
				if s.Rand.IntN(2) == 0 {
					s.Net.Isolate(s.Incumbent.Host, simnet.TCP)
				}
				for _, n := range others {
					n.Rebuild()
				}
				end(s)
				s.Incumbent.Kill()
				s.Incumbent.Rebuild()
				s.Net.HealAll()
				if took := s.Outage(); took > 6*time.Second {
					s.Errorf("the first write took %v", took)
				}
				s.Resettle()
				wantGuardsPass(s, s.Incumbent)
				s.WantFailoverWithin(60 * ms)
			})
		})
	}
}

func observeWithoutTCP(s *Sim, n *node) {
	s.Net.Isolate(n.Host, simnet.TCP)
	s.Must(n.Transport().SetMode(dynatune.ModeObserve))
}

func TestVoterWhoseDemotionIsOnItsWayToTheDiskDoesNotStand(t *testing.T) {
	t.Parallel()
	for _, remove := range []bool{false, true} {
		for _, write := range []time.Duration{60 * ms, 70 * ms, 200 * ms} {
			harness.Trials(t, 5, options{Voters: 5}, func(s *Sim) {
				heir := s.Heir()
				heir.Disk.SetLatency(write)
				if remove {
					s.Incumbent.Raft().RemoveServer(heir.ID, 0, 0)
				} else {
					s.Incumbent.Raft().DemoteVoter(heir.ID, 0, 0)
				}
				time.Sleep(ms)
				s.WantFailoverWithin(120 * ms)
				time.Sleep(time.Second)
				if heir.Transport().Status().Counters.Successions > 0 || s.Term() != s.IncumbentTerm+1 {
					s.Errorf("%s stood, or it took more than a term: %d", heir.ID, s.Term()-s.IncumbentTerm)
				}
			})
		}
	}
}

func TestLongReplayIsNotTakenForAHang(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		entries int
		read    time.Duration
		hung    bool
	}{"slow reads": {5000, 2 * ms, false}, "reads that hang": {100, time.Hour, true}} {
		t.Run(name, func(t *testing.T) {
			harness.QuickOnlyIf(t, tc.hung)
			harness.Simulate(t, options{}, func(s *Sim) {
				for i := range tc.entries {
					s.Incumbent.Raft().Apply(fmt.Appendf(nil, "k=%d", i), 0)
				}
				s.Must(s.Incumbent.Raft().Barrier(0).Error())
				for _, n := range s.Nodes {
					n.Kill()
				}
				for _, n := range s.Nodes {
					n.Restart()
					if !tc.hung {
						n.Disk.SetReadLatency(tc.read)
					}
				}
				election, _ := s.Successor()
				s.Incumbent, s.IncumbentTerm = election.Node, election.Term
				if !tc.hung {
					time.Sleep(30 * time.Second)
					s.WantNoElection()
					return
				}
				time.Sleep(ms / 2) // its first appends have left
				s.Incumbent.Disk.SetReadLatency(40 * time.Second)
				if _, took := s.Successor(); took > 15*time.Second {
					s.Errorf("it was replaced after %v", took)
				}
			})
		})
	}
}

func TestLeadersThatKeepSteppingDownCauseNoStormOfElections(t *testing.T) {
	t.Parallel()
	t.Run("heartbeats too rare for the lease", func(t *testing.T) {
		rare := func(_ *node, conf *raft.Config) {
			conf.HeartbeatTimeout, conf.ElectionTimeout, conf.CommitTimeout = 30*time.Second, 30*time.Second, 30*time.Second
			conf.LeaderLeaseTimeout = time.Second
		}
		harness.Boot(t, options{Raft: rare}, func(s *Sim) {
			election, ok := s.AwaitElection(0, 5*time.Minute)
			if !ok {
				s.Fatal("no leader")
			}
			s.Incumbent, s.IncumbentTerm = election.Node, election.Term
			time.Sleep(time.Minute)
			s.WantNoElection()
			lines := harness.Warnings(s.Incumbent)
			if len(lines) != 1 || !strings.Contains(lines[0], "CommitTimeout") || !strings.Contains(lines[0], "LeaderLeaseTimeout") {
				s.Errorf("warnings: %q", lines)
			}
			s.WantFailoverWithin(60 * ms)
		})
	})
	t.Run("no disk takes a write", func(t *testing.T) {
		harness.Simulate(t, options{}, func(s *Sim) {
			for _, n := range s.Nodes {
				n.Disk.Fail()
			}
			s.Incumbent.Raft().Barrier(0)
			time.Sleep(20 * time.Second)
			if terms := s.Term() - s.IncumbentTerm; terms > 30 {
				s.Errorf("%d terms in 20 s", terms)
			}
			for _, n := range s.Nodes {
				n.Disk.Repair()
			}
			s.Resettle()
			s.WantFailoverWithin(60 * ms)
		})
	})
}

// Raft's lease is 500 ms. The answers that would renew it come with promises that
// have run out.
func TestLateAnswersCostNoMoreElectionsThanWithStock(t *testing.T) {
	t.Parallel()
	// A simulated pause does not stop raft's own timers. If the last answer before it is
	// 80 ms old, they end the lease while nothing else runs, and the trial shows nothing.
	pause := func(s *Sim) (valid bool) {
		for _, n := range s.Nodes {
			n.Host.Pause()
			defer n.Host.Resume()
		}
		time.Sleep(420 * ms)
		return s.Undisturbed()
	}
	for name, delay := range map[string]func(*Sim) bool{
		"every node pauses for 420 ms": pause,
		"RTT steps to 450 ms":          func(s *Sim) bool { s.SetRTT(450 * ms); return true },
		"RTT steps to 500 ms":          func(s *Sim) bool { s.SetRTT(500 * ms); return true },
	} {
		for _, load := range []string{"idle", "writes", "reads"} {
			t.Run(name+"/"+load, func(t *testing.T) {
				harness.NeedsFullRun(t)
				t.Parallel()
				const count = 20
				deposed := func(stock bool) (n int) {
					void := 0
					harness.Trials(t, count, options{RTT: 100 * ms, Stock: stock}, func(s *Sim) {
						switch load {
						case "writes":
							s.Steady()
						case "reads":
							s.Go(20*ms, func(int) { s.Incumbent.Raft().VerifyLeader() })
							time.Sleep(s.Between(500*ms, 700*ms))
						}
						if !delay(s) {
							void++
						} else if time.Sleep(5 * time.Second); !s.Undisturbed() {
							n++
						}
					})
					if void > count*harness.Scale()/5 {
						t.Errorf("raft's lease ended during %d pauses", void)
					}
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
func TestLeaderWhoseAnswersAlwaysComeTooLateIsReplaced(t *testing.T) {
	harness.NeedsFullRun(t)
	t.Parallel()
	plugin, stock := harness.Versus(t, 3, options{Raft: harness.LeaseOf(time.Second)}, func(s *Sim) time.Duration {
		for rtt := 10 * ms; rtt <= 1200*ms; rtt += 10 * ms {
			for _, f := range s.Without(s.Incumbent) {
				s.Net.SetLink(s.Incumbent.Host, f.Host, simnet.Link{Delay: rtt / 2})
				s.Net.SetLink(f.Host, s.Incumbent.Host, simnet.Link{Delay: rtt / 2})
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
	if plugin.Max() > stock.Max()+10*time.Second {
		t.Errorf("nothing committed for %v; with stock for %v", plugin.Max(), stock.Max())
	}
}
