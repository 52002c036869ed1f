package scenario

import (
	"testing"
	"time"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// teachAPause pauses every server, so that each learns from its own stall.
func teachAPause(s *Sim) {
	s.Pause(200*ms, s.Nodes...)
	s.Resettle()
}

func wantPauseAllowance(s *Sim, want time.Duration, nodes ...*node) {
	s.Helper()
	for _, n := range nodes {
		if got := n.Transport().Status().Allowances.Pause; got != want {
			s.Fatalf("%s allows %v for a pause, want %v", n.ID, got, want)
		}
	}
}

func TestAnyServerMakesTheWholeGroupForgetItsStalls(t *testing.T) {
	for name, caller := range map[string]func(*Sim) *node{
		"the leader":  func(s *Sim) *node { return s.Incumbent },
		"a follower":  (*Sim).Heir,
		"a non-voter": func(s *Sim) *node { return s.Nodes[3] },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Simulate(t, options{NonVoters: 2}, func(s *Sim) {
				teachAPause(s)
				wantPauseAllowance(s, 500*ms, s.Nodes...)
				caller(s).Transport().ForgetStalls()
				for range 10 {
					time.Sleep(2 * time.Second)
					wantPauseAllowance(s, 0, s.Nodes...)
				}
				s.Incumbent.Host.Pause()
				if _, took := s.Successor(); took > 100*ms {
					s.Errorf("a paused leader was still waited for, for %v", took)
				}
				s.Incumbent.Host.Resume()
			})
		})
	}
}

func TestAServerThatWasAwayForgetsTooAndTeachesNothingBack(t *testing.T) {
	t.Parallel()
	for _, away := range []func(*Sim, *node){
		func(s *Sim, n *node) { s.Split(n) },
		func(s *Sim, n *node) { s.Must(n.Transport().SetMode(dynatune.ModeOff)) },
	} {
		harness.Simulate(t, options{}, func(s *Sim) {
			teachAPause(s)
			absent := s.Follower()
			away(s, absent)
			s.Incumbent.Transport().ForgetStalls()
			time.Sleep(30 * time.Second)
			wantPauseAllowance(s, 500*ms, absent)
			s.Net.HealAll()
			s.Must(absent.Transport().SetMode(dynatune.ModeOn))
			for range 300 {
				time.Sleep(10 * ms)
				wantPauseAllowance(s, 0, s.Without(absent)...)
			}
			wantPauseAllowance(s, 0, absent)
		})
	}
}

func TestAStallAfterForgettingOutlivesReplaysAndRestarts(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		teachAPause(s)
		stop := s.Net.Record()
		s.Follower().Transport().ForgetStalls()
		time.Sleep(2 * time.Second)
		replay := func(datagrams []simnet.Datagram) {
			for _, d := range datagrams {
				s.Net.Inject(d)
			}
			time.Sleep(3 * time.Second)
		}
		recorded := stop()
		wantPauseAllowance(s, 0, s.Nodes...)

		s.Pause(200*ms, s.Follower()) // the others learn of it only from this one
		time.Sleep(2 * time.Second)
		for _, n := range s.Nodes {
			replay(recorded)
			wantPauseAllowance(s, 500*ms, s.Nodes...)
			n.Restart()
			s.Resettle()
		}
		wantPauseAllowance(s, 500*ms, s.Nodes...)
	})
}

func TestMaxAllowanceCapsWhatAStallAddsToAFailover(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Plugin: func(_ *node, cfg *dynatune.Config) { cfg.MaxAllowance = 80 * ms }}, func(s *Sim) {
		teachAPause(s)
		wantPauseAllowance(s, 80*ms, s.Nodes...)
		s.Incumbent.Host.Pause()
		if _, took := s.Successor(); took < 60*ms || took > 100*ms {
			s.Errorf("a paused leader was replaced after %v", took)
		}
		s.Incumbent.Host.Resume()
	})
}

func TestNeitherMaxAllowanceNorForgettingLowersPauseTolerance(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Plugin: func(_ *node, cfg *dynatune.Config) { cfg.MaxAllowance, cfg.PauseTolerance = 80*ms, 300*ms }}, func(s *Sim) {
		s.Incumbent.Transport().ForgetStalls()
		time.Sleep(2 * time.Second)
		wantPauseAllowance(s, 300*ms, s.Nodes...)
	})
}
