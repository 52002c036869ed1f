package compared

import (
	"slices"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
)

func TestOnlyAStallThatIsNewToTheGroupIsAllowedAnElection(t *testing.T) {
	for _, c := range []struct {
		name       string
		multiplier int
		stalls     []time.Duration
		want       []bool
	}{
		{"a first stall teaches 500 ms", 1, []time.Duration{150 * ms, 400 * ms}, []bool{true, false}},
		{"stock raft does not outlast its lease either", 1, []time.Duration{1200 * ms, 3 * time.Second}, []bool{false, false}},
		{"a long stall is learned once it recurs", consul, []time.Duration{1200 * ms, 1200 * ms, 1200 * ms}, []bool{true, true, false}},
		{"a longer one is new", consul, []time.Duration{150 * ms, 1200 * ms}, []bool{true, true}},
	} {
		s := &stage{shape: shape{multiplier: c.multiplier}, stalled: make(map[fault.Kind]time.Duration)}
		var got []bool
		for _, length := range c.stalls {
			got = append(got, s.allowFirstStall(fault.Paused, time.Time{}, length))
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: stalls of %v are allowed %v, want %v", c.name, c.stalls, got, c.want)
		}
	}
}
