package scenario

import (
	"context"
	"flag"
	"fmt"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

var life = flag.Duration("life", 15*time.Minute, "for how long the tests of recurring stalls run")

// The ways in which a leader can go.
var (
	crash     = (*node).Kill
	powerLoss = (*node).Crash
	hang      = func(n *node) { n.Host.Pause() }
)

// replaceLeader ends the incumbent, and returns how long its replacement takes.
func replaceLeader(s *Sim, end func(*node)) time.Duration {
	s.Helper()
	end(s.Incumbent)
	_, took := s.Successor()
	return took
}

func wantAtMost(t *testing.T, took harness.Durations, limit time.Duration) {
	t.Helper()
	if t.Log(took); took.Max() > limit {
		t.Errorf("want at most %v", limit)
	}
}

func TestRecurringStallsCostOneElection(t *testing.T) {
	harness.Long(t)
	t.Parallel()
	for name, tc := range map[string]struct {
		stop          fault.Kind
		length, every time.Duration // no length means any, on any node, across a rolling restart
		end           func(*node)
		limit         time.Duration
	}{
		"pauses":         {fault.Paused, 150 * ms, 7 * time.Minute, powerLoss, 80 * ms},
		"freezes":        {fault.Frozen, 200 * ms, 11 * time.Minute, crash, 60 * ms},
		"random pauses":  {fault.Paused, 0, 10 * time.Second, powerLoss, 80 * ms},
		"random freezes": {fault.Frozen, 0, 10 * time.Second, crash, 60 * ms},
	} {
		t.Run(name, func(t *testing.T) {
			harness.NeedsFullRun(t)
			t.Parallel()
			count, length := 1, *life
			if tc.length == 0 {
				count, length = 4, length/8
			}
			var took harness.Durations
			harness.Trials(t, count, options{}, func(s *Sim) {
				elections, restarts := uint64(0), 0
				for began := time.Now(); time.Since(began) < length; time.Sleep(min(tc.every, length-time.Since(began))) {
					victim, d, term := s.Leader(), tc.length, s.Term()
					if d == 0 {
						victim, d = s.Nodes[s.Rand.IntN(3)], s.Between(0, 400*ms)
					}
					tc.stop.Stall(d, victim)
					time.Sleep(2 * time.Second)
					elections += s.Term() - term
					if tc.length == 0 && restarts < 3 && time.Since(began) > length/2 {
						s.Nodes[restarts].Restart()
						restarts++
					}
				}
				if elections > 1 {
					s.Errorf("%d elections in %v", elections, length)
				}
				s.Resettle()
				took = append(took, replaceLeader(s, tc.end))
			})
			wantAtMost(t, took, tc.limit)
		})
	}
}

func TestEachKindOfFailureHasItsOwnTime(t *testing.T) {
	harness.Long(t)
	t.Parallel()
	wan := options{Voters: 5, RTT: 100 * ms}
	tolerant := options{Voters: 5, RTT: 20 * ms, Plugin: func(_ *node, cfg *dynatune.Config) { cfg.PauseTolerance = 450 * ms }}
	for name, tc := range map[string]struct {
		opts  options
		end   func(*node)
		cause heartbeat.Cause
		limit time.Duration
	}{
		"a crash":                   {options{}, crash, heartbeat.CauseRefused, 40 * ms},
		"a hung process":            {options{}, hang, heartbeat.CausePaused, 53 * ms},
		"a hung process, far away":  {wan, hang, heartbeat.CauseSilent, 301 * ms},
		"tolerant, a crash":         {tolerant, crash, heartbeat.CauseRefused, 130 * ms},
		"tolerant, a loss of power": {tolerant, powerLoss, heartbeat.CauseSilent, 130 * ms},
		"tolerant, a hung process":  {tolerant, hang, heartbeat.CausePaused, 600 * ms},
	} {
		t.Run(name, func(t *testing.T) {
			harness.QuickOnlyIf(t, tc.opts.Voters == 0)
			t.Parallel()
			var took harness.Durations
			harness.Trials(t, 20, tc.opts, func(s *Sim) {
				if s.Rand.IntN(2) == 0 {
					s.Steady()
				}
				s.Dither()
				took = append(took, replaceLeader(s, tc.end))
				heir := s.Leader()
				logged := strings.Join(heir.Log(), "\n")
				if status := heir.Transport().Status(); status.LastCause != tc.cause || !strings.Contains(logged, "cause="+string(tc.cause)) {
					s.Errorf("want the cause %q: %+v; logged %q", tc.cause, status, logged)
				}
			})
			wantAtMost(t, took, tc.limit)
		})
	}
	t.Run("tolerant, pauses", func(t *testing.T) {
		harness.NeedsFullRun(t)
		harness.Trials(t, 10, tolerant, func(s *Sim) {
			s.Steady()
			for range 3 {
				s.Pause(330*ms, s.Incumbent)
				time.Sleep(s.Between(time.Second, 2*time.Second))
			}
			s.WantNoElection()
		})
	})
}

func TestNeedlessElectionIsCountedOnceAndTeachesAll(t *testing.T) {
	t.Parallel()
	for kind, stop := range map[string]fault.Kind{"pause": fault.Paused, "freeze": fault.Frozen} {
		harness.Trials(t, 3, options{Voters: 5}, func(s *Sim) {
			stop.Stall(200*ms, s.Incumbent)
			s.Resettle()
			replaceLeader(s, crash) // a real failure, which teaches and counts nothing
			s.Incumbent.Restart()
			time.Sleep(2 * time.Second)
			want, needless := heartbeat.Allowances{Pause: 500 * ms}, uint64(0)
			if kind == "freeze" {
				want.Freeze = 500 * ms
			}
			for _, n := range s.Nodes {
				status := n.Transport().Status()
				if needless += status.Counters.Needless; status.Allowances != want {
					s.Errorf("after a %s, %s has %+v", kind, n.ID, status.Allowances)
				}
			}
			if needless > 0 { // the one that counted has restarted
				s.Errorf("%d elections are counted as needless", needless)
			}
		})
		harness.Simulate(t, options{}, func(s *Sim) {
			stop.Stall(200*ms, s.Incumbent)
			s.Resettle()
			if got := s.Incumbent.Transport().Status().Counters.Needless; got != 1 {
				s.Errorf("after a %s the successor counts %d", kind, got)
			}
		})
	}
}

func TestArmedAtAllTimes(t *testing.T) {
	t.Parallel()
	consul := func(voters int) options { return options{Voters: voters, RTT: 2 * ms, Raft: simcluster.Multiply(5)} }
	for how, end := range map[string]func(*node){"crash": crash, "power loss": powerLoss} {
		next := func(s *Sim) time.Duration {
			s.Incumbent, s.IncumbentTerm = s.Leader(), s.Term()
			return replaceLeader(s, end)
		}
		t.Run("a second failure/"+how, func(t *testing.T) {
			harness.NeedsFullRun(t)
			var took harness.Durations
			for _, after := range []time.Duration{20 * ms, 50 * ms, 100 * ms, 300 * ms, time.Second} {
				harness.Trials(t, 4, consul(5), func(s *Sim) {
					s.Steady()
					replaceLeader(s, end)
					time.Sleep(after)
					took = append(took, next(s))
				})
			}
			wantAtMost(t, took, 150*ms)
		})
		t.Run("a failure after a join/"+how, func(t *testing.T) {
			harness.QuickOnlyIf(t, how == "crash")
			var took harness.Durations
			for _, after := range []time.Duration{200 * ms, 500 * ms, time.Second} {
				harness.Trials(t, 4, consul(3), func(s *Sim) {
					s.Steady()
					joiner := s.Add()
					joiner.Start()
					s.Must(s.Incumbent.Raft().AddVoter(joiner.ID, joiner.Addr, 0, 0).Error())
					time.Sleep(after)
					took = append(took, next(s))
				})
			}
			wantAtMost(t, took, 150*ms)
		})
		t.Run("each half a second after the last is back/"+how, func(t *testing.T) {
			var took harness.Durations
			harness.Trials(t, 10, consul(3), func(s *Sim) {
				s.Steady()
				for range 3 {
					took = append(took, next(s))
					time.Sleep(s.Between(0, time.Second))
					s.Incumbent.Restart()
					time.Sleep(500 * ms)
				}
			})
			wantAtMost(t, took, 150*ms)
		})
	}
}

func TestMisleadingProbesCostLittle(t *testing.T) {
	t.Parallel()
	for name, dial := range map[string]func(context.Context) (net.Conn, error){
		"a firewall refuses": func(context.Context) (net.Conn, error) { return nil, syscall.ECONNREFUSED },
		"a proxy accepts":    func(context.Context) (net.Conn, error) { conn, _ := net.Pipe(); return conn, nil },
		"the queue is full":  func(ctx context.Context) (net.Conn, error) { <-ctx.Done(); return nil, ctx.Err() },
		"Dial hangs":         func(context.Context) (net.Conn, error) { time.Sleep(50 * time.Second); return nil, net.ErrClosed },
	} {
		t.Run(name, func(t *testing.T) {
			harness.QuickOnlyIf(t, name == "Dial hangs")
			t.Parallel()
			opts := options{Plugin: func(_ *node, cfg *dynatune.Config) {
				cfg.Dial = func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx) }
			}}
			plugin, stock := harness.Versus(t, 5, opts, func(s *Sim) time.Duration {
				s.Steady()
				time.Sleep(5 * time.Second)
				s.WantNoElection()
				for range 5 {
					s.Pause(200*ms, s.Leader())
					time.Sleep(3 * time.Second)
				}
				if elections := s.Term() - s.IncumbentTerm; elections > 1 {
					s.Errorf("five pauses cost %d elections", elections)
				}
				if s.Resettle(); s.Plugin() {
					watchLeases(s)
				}
				return replaceLeader(s, crash)
			})
			if plugin.Max() > stock.Min() {
				t.Errorf("a crash cost %v; with stock %v", plugin, stock)
			}
		})
	}
}

func TestNoProbeWhileHeartbeatsAreOnTimeAndFewOtherwise(t *testing.T) {
	harness.NeedsFullRun(t)
	t.Parallel()
	var dials chan string
	counted := func(tolerance time.Duration) options {
		dials = make(chan string, 1<<16)
		return options{Plugin: func(n *node, cfg *dynatune.Config) {
			cfg.PauseTolerance = tolerance
			cfg.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
				dials <- fmt.Sprint(network, " ", addr)
				return n.Host.DialContext(ctx, network, addr)
			}
		}}
	}
	harness.Simulate(t, counted(0), func(s *Sim) {
		if time.Sleep(30 * time.Second); len(dials) > 0 {
			s.Fatalf("%d probes", len(dials))
		}
		for range 600 {
			s.Pause(30*ms, s.Incumbent)
			time.Sleep(20 * ms)
		}
		s.WantNoElection()
		// Each of two followers has a burst of ten, and then two a second.
		if n := len(dials); n > 2*(10+2*30) || n == 0 || <-dials != "tcp "+string(s.Incumbent.Addr) {
			s.Errorf("%d probes in 30 s", n)
		}
	})
	harness.Simulate(t, counted(500*ms), func(s *Sim) {
		if s.Pause(450*ms, s.Incumbent); len(dials) != 2*5 {
			s.Errorf("%d probes in one pause", len(dials))
		}
	})
}

// Et covers a burst for five minutes, but a crash need not wait for that.
func TestCrashIsFastAfterABurstOfLoss(t *testing.T) {
	t.Parallel()
	var took harness.Durations
	harness.Trials(t, 10, options{}, func(s *Sim) {
		s.Net.Isolate(s.Heir().Host, simnet.Both)
		time.Sleep(250 * ms)
		s.Net.HealAll()
		time.Sleep(5 * time.Second)
		if et := harness.View(s.Heir(), s.Incumbent).Timeout; et < 250*ms {
			s.Errorf("Et is %v", et)
		}
		took = append(took, replaceLeader(s, crash))
	})
	wantAtMost(t, took, 40*ms)
}
