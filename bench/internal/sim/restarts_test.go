package sim

import (
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
)

func TestRestartsKeepClearOfFailuresAndOfEachOther(t *testing.T) {
	restarts := drawRestarts(1, 3, day)
	if short := drawRestarts(1, 3, time.Hour); !slices.Equal(short, restarts[:len(short)]) {
		t.Error("an hour is not the start of the day")
	}
	failures := slices.DeleteFunc(drawFaults(1, 3, day), func(f incident) bool { return f.kind != fault.Killed && f.kind != fault.PowerLost })
	counts, free := map[fault.Kind]int{}, time.Duration(0)
	for _, f := range inOrder(append(failures, restarts...)) {
		if f.at < free {
			t.Fatalf("%+v begins before the last one has ended", f)
		}
		counts[f.kind]++
		free = f.at + max(powerDown+restartRest, 3*(restartDown+restartRest))
	}
	if want := (map[fault.Kind]int{fault.Killed: 48, fault.PowerLost: 48, fault.Bounced: 96, fault.BouncedInTurn: 48, fault.BouncedTogether: 48}); !maps.Equal(counts, want) {
		t.Errorf("a day has %v, want %v", counts, want)
	}
}

func TestLifeCountsRestarts(t *testing.T) {
	for name, tc := range map[string]struct {
		faults   []incident
		servers  []string
		needless int
	}{
		"a follower": {[]incident{{kind: fault.Bounced, length: time.Second}}, []string{result.Follower}, 0},
		"in turn":    {[]incident{{kind: fault.BouncedInTurn, node: 1, length: time.Second}}, []string{result.Follower, result.Follower, result.Leader}, 0},
		"all":        {[]incident{{kind: fault.BouncedTogether}}, []string{result.AllServers}, 0},
		"an election after a follower's restart is needless": {
			[]incident{{kind: fault.Bounced}, {kind: fault.Paused, at: 5 * time.Second, length: 300 * ms}}, []string{result.Follower}, 1,
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			life, _, restarts := lifeOf(t, system.Default, tc.faults...)
			var servers []string
			for _, r := range restarts {
				servers = append(servers, r.Servers)
			}
			if !slices.Equal(servers, tc.servers) || life.Needless != tc.needless || restarts[0].Needless != tc.needless {
				t.Errorf("got %+v and %+v, want restarts of %v and %d needless elections", life, restarts, tc.servers, tc.needless)
			}
		})
	}
}
