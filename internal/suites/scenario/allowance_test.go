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

// The last follower has the others' news of the election before it hears the old leader itself.
func TestOneLongStallCountsOnceHoweverLateAVoterSeesItEnd(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 5, options{Voters: 5, Raft: simcluster.Multiply(5)}, func(s *Sim) {
		old, last := s.Incumbent, s.Followers()[3]
		s.Sever(old, last)
		s.Pause(1200*ms, old)
		time.Sleep(1500 * ms)
		s.Reconnect(old, last)
		time.Sleep(3 * time.Second)
		if got := last.Transport().Status().Allowances; max(got.Pause, got.Freeze) != 512*ms {
			s.Errorf("the allowances are %+v", got)
		}
	})
}
