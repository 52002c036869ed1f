package scenario

import (
	"fmt"
	"testing"
	"time"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
)

// A supervisor restarts a leader at once, so the new process may accept the followers' probes.
func TestARestartedLeaderIsTakenForCrashedAndTeachesNothing(t *testing.T) {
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
