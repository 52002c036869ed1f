package timeouts

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/seeded"
)

func TestTunedPairIsValidAndIsNeverTakenForTheHosts(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		ms := func(least, most time.Duration) time.Duration {
			return time.Duration(rapid.Int64Range(least.Milliseconds(), most.Milliseconds()).Draw(t, "ms")) * time.Millisecond
		}
		configured := Pair{Heartbeat: ms(5*time.Millisecond, 10*time.Second)}
		configured.Election = ms(configured.Heartbeat, 20*time.Second)
		present := configured
		for range 5 {
			want := ms(time.Millisecond, 12*time.Second)
			present = configured.Tuned(present, want)
			if present.Heartbeat < min(want, configured.Heartbeat) || present.Heartbeat > configured.Heartbeat ||
				present.Election < present.Heartbeat || configured.Adopt(present) != configured {
				t.Fatalf("%+v became %+v for %v", configured, present, want)
			}
		}
	})
}
