package scenario

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func blockUDP(s *Sim) {
	for _, n := range s.Nodes {
		s.Net.Isolate(n.Host, simnet.UDP)
	}
}

func TestFailoverWithoutUDP(t *testing.T) {
	harness.Long(t)
	t.Parallel()
	blocks := map[string]func(*Sim){
		"all is blocked": blockUDP,
		"a follower is deaf": func(s *Sim) {
			deaf := s.Follower()
			fault.Cut(s.Net, deaf.Host, s.Without(deaf), simnet.UDP, fault.Inward)
		},
	}
	for limit, opts := range map[time.Duration]options{100 * ms: {RTT: 2 * ms, Plugin: keyless}, 400 * ms: {Voters: 5, RTT: 100 * ms, Plugin: keyless}} {
		for name, block := range blocks {
			for how, end := range map[string]func(*node){"crash": crash, "power loss": powerLoss, "hang": hang} {
				t.Run(fmt.Sprint(opts.RTT, "/", name, "/", how), func(t *testing.T) {
					harness.QuickOnlyIf(t, how == "power loss" && opts.Voters == 0)
					t.Parallel()
					var took harness.Durations
					harness.Trials(t, 4, opts, func(s *Sim) {
						if s.Rand.IntN(2) == 0 {
							s.Steady()
						}
						block(s)
						time.Sleep(10 * time.Second)
						s.Dither()
						s.WantNoElection()
						took = append(took, replaceLeader(s, end))
					})
					if how == "hang" { // on a stream that looks like a lost segment
						wantAtMost(t, took, limit+500*ms)
					} else {
						wantAtMost(t, took, limit)
					}
				})
			}
		}
	}
}

func TestUDPIsTheFirstChoiceAndReturns(t *testing.T) {
	t.Parallel()
	harness.Boot(t, options{NonVoters: 1, Plugin: keyless}, func(s *Sim) {
		blockUDP(s)
		s.Resettle()
		for range 2 {
			time.Sleep(5 * time.Second)
			for _, f := range s.Followers() {
				if up, down := harness.View(f, s.Incumbent).Path, harness.View(s.Incumbent, f).Path; up != dynatune.PathCarrier || down != up {
					s.Errorf("%s is on %s and %s", f.ID, up, down)
				}
			}
			wantGuardsPass(s, s.Incumbent)
			s.Net.HealAll()
			for _, f := range s.Followers() {
				wantPath(s, 1200*ms, dynatune.PathUDP, f)
			}
			time.Sleep(2 * time.Second)
			blockUDP(s)
		}
		if lines := harness.Warnings(s.Incumbent); len(lines) != 6 || !strings.Contains(lines[0], "take raft's transport") {
			s.Errorf("warnings: %q", lines)
		}
		s.WantNoElection()
	})
}

// TCP repeats what the cut has lost only long after Et, and no probe says that the leader lives.
func TestFirstLossOnTheCarrierCausesNoElectionWithoutProbes(t *testing.T) {
	t.Parallel()
	noProbes := func(_ *node, cfg *dynatune.Config) { cfg.Dial, cfg.DisableDial = nil, true }
	harness.Trials(t, 5, options{Plugin: noProbes}, func(s *Sim) {
		blockUDP(s)
		time.Sleep(6 * time.Second)
		s.Net.Isolate(s.Incumbent.Host, simnet.TCP)
		time.Sleep(100 * ms)
		for _, f := range s.Followers() {
			s.Net.Heal(s.Incumbent.Host, f.Host, simnet.TCP)
			s.Net.Heal(f.Host, s.Incumbent.Host, simnet.TCP)
		}
		time.Sleep(3 * time.Second)
		s.WantNoElection()
	})
}

func TestCarrierIsAsSteadyAsStock(t *testing.T) {
	harness.Long(t)
	t.Parallel()
	const megabyte = 1 << 20
	fill := func(s *Sim) { s.Incumbent.Host.SetBandwidth(12 * megabyte) }
	for name, strain := range map[string]func(*Sim, time.Duration){
		"5% loss": func(s *Sim, rtt time.Duration) {
			s.Net.SetLinks(simnet.Link{Delay: rtt / 2, Loss: 0.05})
			s.Steady()
			time.Sleep(30 * time.Second)
		},
		"a step in RTT": func(s *Sim, rtt time.Duration) {
			s.Steady()
			s.SetRTT(rtt + s.Between(100*ms, 350*ms))
			time.Sleep(10 * time.Second)
		},
		"writes that fill the link": func(s *Sim, _ time.Duration) {
			fill(s)
			value := strings.Repeat("x", megabyte)
			for range 8 {
				s.Incumbent.Raft().Apply([]byte("k="+value), 0)
			}
			s.Must(s.Incumbent.Raft().Barrier(0).Error())
		},
		"a snapshot": func(s *Sim, _ time.Duration) {
			f := s.Follower()
			f.Stop()
			for i := range 8 {
				s.Must(s.Incumbent.Write(fmt.Sprint(i), strings.Repeat("x", megabyte), time.Minute))
			}
			s.Must(s.Incumbent.Raft().Snapshot().Error())
			fill(s)
			f.Start()
			f.FSM().RestoreTime = 3 * time.Second
			s.Eventually(time.Minute, "it has the snapshot", func() bool { return f.Raft().LastIndex() == s.Incumbent.Raft().LastIndex() })
		},
	} {
		for _, opts := range []options{{RTT: 2 * ms}, {Voters: 5, RTT: 100 * ms}} {
			t.Run(fmt.Sprint(name, "/", opts.RTT), func(t *testing.T) {
				harness.NeedsFullRun(t)
				t.Parallel()
				opts.Raft = func(_ *node, conf *raft.Config) { conf.TrailingLogs = 1 }
				var elections [2]uint64
				// What a loss of power then costs shows how much speed was given up.
				harness.Versus(t, 3, opts, func(s *Sim) time.Duration {
					blockUDP(s)
					time.Sleep(6 * time.Second)
					strain(s, opts.RTT)
					if s.Plugin() {
						elections[0] += s.Term() - s.IncumbentTerm
					} else {
						elections[1] += s.Term() - s.IncumbentTerm
					}
					s.Incumbent, s.IncumbentTerm = s.Settle(ms), s.Term()
					return s.Failover()
				})
				if t.Logf("%d elections; stock had %d", elections[0], elections[1]); elections[0] > elections[1] {
					t.Fail()
				}
			})
		}
	}
}

// The log is the table in docs/settings.md.
func TestAdvisedPoolKeepsTheCarrierFromDialling(t *testing.T) {
	harness.Long(t)
	harness.NeedsFullRun(t)
	t.Parallel()
	const window = 10 * time.Second
	for rtt, advised := range map[time.Duration]int{ms: 3, 20 * ms: 3, 100 * ms: 5} {
		for _, pool := range []int{0, 1, 2, 3, 5} {
			t.Run(fmt.Sprint(rtt, "/", pool), func(t *testing.T) {
				harness.Simulate(t, options{RTT: rtt, Network: func(_ *node, cfg *raft.NetworkTransportConfig) { cfg.MaxPool = pool }}, func(s *Sim) {
					dials := func() (n uint64) {
						for _, member := range s.Nodes {
							n += member.Host.Traffic().Dials
						}
						return n
					}
					blockUDP(s)
					time.Sleep(window)
					before := dials()
					time.Sleep(window)
					rate := float64(dials()-before) / window.Seconds()
					if s.Logf("%.1f new connections a second", rate); pool >= advised && rate > 1 {
						s.Fail()
					}
				})
			})
		}
	}
}
