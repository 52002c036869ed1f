package scenario

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

func pauseLong(s *Sim) {
	s.Pause(1200*ms, s.Incumbent)
	time.Sleep(5 * time.Second)
}

func TestOneLongPauseSlowsNoLaterFailoverMuch(t *testing.T) {
	t.Parallel()
	var took harness.Durations
	harness.Trials(t, 5, options{Raft: simcluster.Multiply(5)}, func(s *Sim) {
		pauseLong(s)
		s.Resettle()
		s.Incumbent.Host.Pause()
		defer s.Incumbent.Host.Resume()
		took = append(took, s.Outage())
	})
	if t.Log(took); took.Max() > 600*ms {
		t.Error("want at most 600ms")
	}
}

func TestLongPausesThatRecurCostTwoElections(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 3, options{Raft: simcluster.Multiply(5)}, func(s *Sim) {
		first := s.Term()
		for range 5 {
			pauseLong(s)
			s.Resettle()
		}
		if elections := s.Term() - first; elections != 2 {
			s.Errorf("five pauses cost %d elections", elections)
		}
	})
}
