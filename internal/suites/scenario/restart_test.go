package scenario

import (
	"fmt"
	"strings"
	"testing"
	"time"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// A supervisor restarts a leader at once, so the new process may accept the followers' probes.
func TestARestartedLeaderIsTakenForCrashedAndTeachesNothing(t *testing.T) {
	harness.Long(t)
	t.Parallel()
	var delays []time.Duration
	for delay := time.Duration(0); delay <= 600*ms; delay += max(3*ms, delay/3) {
		delays = append(delays, delay)
	}
	delays = append(delays, 600*ms)
	tolerant := func(_ *node, cfg *dynatune.Config) { cfg.PauseTolerance = 450 * ms }
	for name, tc := range map[string]struct {
		opts  options
		limit time.Duration
	}{
		"given keys":  {options{}, 60 * ms},
		"agreed keys": {options{Plugin: keyless}, 60 * ms},
		"tolerant":    {options{Plugin: tolerant}, 60 * ms},
		"five, apart": {options{Voters: 5, RTT: 20 * ms, Plugin: tolerant}, 150 * ms},
	} {
		for how, end := range map[string]func(*node){"kill": crash, "power loss": powerLoss} {
			t.Run(fmt.Sprint(name, "/", how), func(t *testing.T) {
				harness.QuickOnlyIf(t, name == "tolerant" && how == "kill")
				t.Parallel()
				var first, next harness.Durations
				for seed, delay := range delays {
					if harness.Quick() && seed%8 != 0 {
						continue
					}
					opts := tc.opts
					opts.Seed = uint64(seed)
					harness.Simulate(t, opts, func(s *Sim) {
						s.Steady()
						before, began := s.Incumbent.Transport().Status().Allowances, time.Now()
						end(s.Incumbent)
						time.Sleep(delay)
						s.Incumbent.Restart()
						election, _ := s.Successor()
						first = append(first, election.At.Sub(began))
						s.Resettle()
						wantNothingLearned(s, before, delay)
						next = append(next, replaceLeader(s, crash))
						if cause := s.Leader().Transport().Status().LastCause; cause != heartbeat.CauseRefused {
							s.Errorf("after a restart in %v, the next crash has the cause %q", delay, cause)
						}
					})
				}
				wantAtMost(t, first, tc.limit)
				wantAtMost(t, next, tc.limit)
			})
		}
	}
}

func wantNothingLearned(s *Sim, before heartbeat.Allowances, delay time.Duration) {
	s.Helper()
	for _, n := range s.Nodes {
		if status := n.Transport().Status(); status.Allowances != before || status.Counters.Needless > 0 {
			s.Errorf("after a restart in %v, %s has %+v and %d needless elections", delay, n.ID, status.Allowances, status.Counters.Needless)
			return
		}
	}
}

func wantNoWarning(s *Sim) {
	s.Helper()
	for _, n := range s.Nodes {
		if lines := harness.Warnings(n); len(lines) > 0 {
			s.Errorf("%s logged %q", n.ID, lines)
		}
	}
}

func TestRestartsLogNoWarning(t *testing.T) {
	harness.Long(t)
	t.Parallel()
	for name, opts := range map[string]options{
		"given keys":               {NonVoters: 1},
		"agreed keys":              {NonVoters: 1, Plugin: keyless},
		"given keys, time-outs ×5": {Raft: simcluster.Multiply(5)},
		"agreed keys, far apart":   {RTT: 200 * ms, Raft: simcluster.Multiply(5), Plugin: keyless},
		"a long Et":                {Raft: simcluster.Multiply(5), Plugin: func(_ *node, cfg *dynatune.Config) { cfg.Tuning.Floor = 3 * time.Second }},
	} {
		for how, end := range map[string]func(*node){"stop": (*node).Stop, "kill": (*node).Kill, "power loss": (*node).Crash} {
			t.Run(fmt.Sprint(name, "/", how), func(t *testing.T) {
				harness.QuickOnlyIf(t, how == "stop" && opts.RTT > 0)
				t.Parallel()
				harness.Trials(t, 1, opts, func(s *Sim) {
					if s.Rand.IntN(2) == 0 {
						s.WriteEvery(200 * ms)
					}
					for _, down := range []time.Duration{0, 700 * ms, 3 * time.Second, 15 * time.Second} {
						// The followers go first, or each node would have become the leader by its turn.
						for _, n := range append(s.Followers(), s.Incumbent) {
							end(n)
							time.Sleep(down)
							n.Restart()
							s.Resettle()
						}
					}
					time.Sleep(15 * time.Second)
					wantNoWarning(s)
				})
			})
		}
	}
}

func TestKeysThatDifferAfterARestartAreWarnedOf(t *testing.T) {
	t.Parallel()
	for _, multiplier := range []float64{1, 5} {
		var odd *node
		harness.Simulate(t, options{Raft: simcluster.Multiply(multiplier), Plugin: func(n *node, cfg *dynatune.Config) {
			if n == odd {
				cfg.Keys = [][]byte{[]byte("the key of some other group")}
			}
		}}, func(s *Sim) {
			odd = s.Follower()
			odd.Restart()
			time.Sleep(10 * time.Second)
			if lines := harness.Warnings(s.Incumbent); len(lines) != 1 || !strings.Contains(lines[0], "that the keys match") {
				s.Errorf("logged %q", lines)
			}
		})
	}
}
