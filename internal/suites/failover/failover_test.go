package failover

import (
	"testing"
	"time"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

func TestFailoverMeetsItsTargetInOneTerm(t *testing.T) {
	t.Parallel()
	wan := options{Voters: 5, RTT: 100 * ms}
	consul := options{Voters: 5, RTT: 100 * ms, Raft: simcluster.Multiply(5)}
	for _, tc := range []struct {
		name       string
		opts       options
		busy, dead bool
		mean       time.Duration
	}{
		{name: "5 nodes at 100 ms, idle", opts: wan, mean: 300 * ms},
		{name: "5 nodes at 100 ms, under writes", opts: wan, busy: true, mean: 300 * ms},
		{name: "Consul's time-outs, idle", opts: consul, mean: 300 * ms},
		{name: "Consul's time-outs, under writes", opts: consul, busy: true, mean: 300 * ms},
		{name: "3 nodes at 1 ms, idle", mean: 60 * ms},
		{name: "3 nodes at 1 ms, under writes", busy: true, mean: 60 * ms},
		{name: "a follower dead, idle", opts: wan, dead: true, mean: 360 * ms},
		{name: "a follower dead, under writes", opts: wan, dead: true, busy: true, mean: 360 * ms},
	} {
		t.Run(tc.name, func(t *testing.T) {
			harness.QuickOnlyIf(t, tc.busy && !tc.dead)
			t.Parallel()
			plugin, stock := harness.Versus(t, 100, tc.opts, func(s *harness.Sim) time.Duration {
				if tc.busy {
					s.Busy()
				}
				if tc.dead {
					s.Follower().Crash()
					time.Sleep(time.Second)
				}
				s.Incumbent.Crash()
				election, took := s.Successor()
				if !s.Plugin() {
					return took
				}
				if election.Term != s.IncumbentTerm+1 {
					s.Errorf("the vote split: term %d followed term %d", election.Term, s.IncumbentTerm)
				}
				if rtt := max(tc.opts.RTT, ms); !tc.busy {
					if commit := s.Outage(); commit > 2*rtt {
						s.Errorf("the first write took %v more, want at most 2 RTT", commit)
					}
				}
				return took
			})
			if plugin.Mean() > tc.mean {
				t.Errorf("mean failover is %v, want at most %v", plugin.Mean(), tc.mean)
			}
			if !harness.Quick() && stock.Mean() < 6*plugin.Mean() {
				t.Errorf("stock takes %v, which is not even six times %v", stock.Mean(), plugin.Mean())
			}
		})
	}
}

func TestFailoversInARow(t *testing.T) {
	harness.NeedsFullRun(t)
	t.Parallel()
	harness.Trials(t, 5, options{Voters: 5, RTT: 100 * ms}, func(s *harness.Sim) {
		s.Steady()
		for range 5 {
			s.WantFailoverWithin(320 * ms)
			time.Sleep(2 * time.Second)
			s.Incumbent.Restart()
			time.Sleep(5 * time.Second)
			s.Resettle()
		}
	})
}

func TestCleanShutdownHandsOver(t *testing.T) {
	t.Parallel()
	for _, opts := range []options{{Voters: 3, RTT: 100 * ms}, {Voters: 5, RTT: 100 * ms}, {Voters: 3, RTT: ms}} {
		harness.Trials(t, 10, opts, func(s *harness.Sim) {
			if s.Rand.IntN(2) == 0 {
				s.Busy()
			}
			s.Incumbent.Raft().Shutdown()
			if _, took := s.Successor(); took > 2*opts.RTT+10*ms {
				s.Errorf("replaced after %v, want at most 2 RTT and 10 ms", took)
			}
		})
	}
}

func TestWatcherAloneFailsOverFasterThanStock(t *testing.T) {
	t.Parallel()
	harness.NeedsFullRun(t)
	opts := options{Voters: 5, RTT: 100 * ms, Plugin: func(_ *node, cfg *dynatune.Config) { cfg.DisableSuccession = true }}
	plugin, stock := harness.Versus(t, 40, opts, func(s *harness.Sim) time.Duration {
		took := s.Failover()
		for _, n := range s.Without(s.Incumbent) {
			if s.Plugin() && n.Transport().Status().Counters.Successions > 0 {
				s.Errorf("%s stood by succession", n.ID)
			}
		}
		return took
	})
	if plugin.Mean() < 500*ms || plugin.Mean() > stock.Mean()*4/5 {
		t.Errorf("mean failover is %v, want between raft's lease and four fifths of %v", plugin.Mean(), stock.Mean())
	}
}

// TestTuningFollowsThePapersSchedules runs the three schedules of the paper at their full length.
// The preset, with four times the heartbeats, gets a quarter; bench/ runs it whole.
func TestTuningFollowsThePapersSchedules(t *testing.T) {
	t.Parallel()
	harness.NeedsFullRun(t)
	for name, rule := range map[string]tuning.Config{"default": {}, "jitter only": tuning.JitterOnly()} {
		plugin := func(_ *node, cfg *dynatune.Config) { cfg.Tuning = rule }
		minute := time.Minute
		if name != "default" {
			minute /= 4
		}
		t.Run(name+"/gradual RTT", func(t *testing.T) {
			t.Parallel()
			harness.Trials(t, 1, options{Voters: 5, RTT: 50 * ms, Plugin: plugin}, func(s *harness.Sim) {
				for step := -15; step <= 15; step++ {
					rtt := time.Duration(200-10*max(step, -step)) * ms
					s.SetRTT(rtt)
					time.Sleep(minute)
					s.WantNoElection()
					if got := harness.View(s.Follower(), s.Incumbent); got.RTT != rtt || name == "default" && got.Timeout != rtt {
						s.Errorf("at RTT %v: %+v", rtt, got)
					}
				}
			})
		})
		t.Run(name+"/radical RTT", func(t *testing.T) {
			t.Parallel()
			harness.Trials(t, 5, options{Voters: 5, RTT: 50 * ms, Raft: harness.LeaseOf(time.Second), Plugin: plugin}, func(s *harness.Sim) {
				for _, rtt := range []time.Duration{500 * ms, 50 * ms} {
					s.SetRTT(rtt)
					time.Sleep(10 * time.Second)
					early := harness.View(s.Followers()[0], s.Incumbent).Timeout
					time.Sleep(50 * time.Second)
					s.WantNoElection()
					if final := harness.View(s.Followers()[0], s.Incumbent).Timeout; (early-final).Abs() > final/5 || final > rtt {
						s.Errorf("at RTT %v, Et was %v after 10 s and %v in the end", rtt, early, final)
					}
				}
			})
		})
		t.Run(name+"/loss", func(t *testing.T) {
			t.Parallel()
			harness.Trials(t, 1, options{Voters: 5, RTT: 200 * ms, Plugin: plugin}, func(s *harness.Sim) {
				for step := -6; step <= 6; step++ {
					percent := 30 - 5*max(step, -step)
					s.Net.SetLinks(simnet.Link{Delay: 100 * ms, Loss: float64(percent) / 100})
					time.Sleep(3 * minute)
					s.WantNoElection()
					if k := harness.View(s.Follower(), s.Incumbent).K; percent == 0 && k != 3 || percent == 30 && k < 5 {
						s.Errorf("K is %d at %d%% loss", k, percent)
					}
				}
			})
		})
	}
}
