package scenario

import (
	"fmt"
	"testing"
	"time"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
)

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

// The cap leaves no allowance that covers the pause, so only the followers' own lost time excuses it.
func TestCommonPauseCausesNoElectionThoughTheLeaderWakesLast(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 5, options{Plugin: func(_ *node, cfg *dynatune.Config) { cfg.MaxAllowance = 80 * ms }}, func(s *Sim) {
		s.Busy()
		s.Incumbent.Host.Pause()
		s.Pause(200*ms, s.Followers()...)
		time.Sleep(20 * ms)
		s.Incumbent.Host.Resume()
		time.Sleep(3 * time.Second)
		s.WantNoElection()
	})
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
