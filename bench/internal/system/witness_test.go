package system

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
)

func TestConcludeTimesEachStepOfAFailover(t *testing.T) {
	failed := time.Unix(1000, 0)
	at := func(ms int) time.Time { return failed.Add(time.Duration(ms) * time.Millisecond) }
	for name, tc := range map[string]struct {
		sightings []Sighting
		want      result.Failover
	}{
		"the first of each step counts": {
			[]Sighting{{Suspected: at(150), Elected: at(300), Term: 8, Committed: at(400)}, {}, {Suspected: at(120)}},
			result.Failover{Outcome: result.Replaced, DetectMs: 120, LeaderMs: 300, CommitMs: 400, Terms: 1},
		},
		"a leader that cannot commit is followed by another": {
			[]Sighting{{Suspected: at(100), Elected: at(900), Term: 10, Committed: at(950)}, {Elected: at(300), Term: 9}},
			result.Failover{Outcome: result.Replaced, DetectMs: 100, LeaderMs: 300, CommitMs: 950, Terms: 2},
		},
		"a suspicion from before the failure counts as immediate": {
			[]Sighting{{Suspected: at(-1), Elected: at(2), Term: 8, Committed: at(3)}},
			result.Failover{Outcome: result.Replaced, LeaderMs: 2, CommitMs: 3, Terms: 1},
		},
		"winning is not enough": {
			[]Sighting{{Suspected: at(100), Elected: at(300), Term: 8}},
			result.Failover{Outcome: result.NoSuccessor},
		},
	} {
		if got := Conclude(failed, 7, tc.sightings); got != tc.want {
			t.Errorf("%s: got %+v, want %+v", name, got, tc.want)
		}
	}
}

func TestWitnessNamesTheLeader(t *testing.T) {
	for _, tc := range []struct {
		roles []Role
		want  int
	}{
		{[]Role{{3, false}, {3, true}, {3, false}}, 1},
		{[]Role{{3, true}, {4, false}}, -1},
		{[]Role{{4, false}, {3, true}}, -1},
		{[]Role{{3, true}, {4, true}}, 1},
	} {
		if got, _ := Leader(tc.roles); got != tc.want {
			t.Errorf("the leader of %v is %d, want %d", tc.roles, got, tc.want)
		}
	}
}
