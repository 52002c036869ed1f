package succession

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/work"
)

func TestWarmerAddsCallsForADeadConnectionButNotForABusyPeer(t *testing.T) {
	for takes, want := range map[time.Duration]int32{time.Millisecond: warmConnections, 800 * time.Millisecond: warmConnections, 10 * time.Second: warmAttempts} {
		synctest.Test(t, func(t *testing.T) {
			var calls atomic.Int32
			w := Warmer{Work: work.New(), Call: func(heartbeat.Peer) error {
				calls.Add(1)
				time.Sleep(takes)
				return nil
			}}
			status := heartbeat.Status{Term: 1, Peers: []heartbeat.PeerStatus{{Peer: heartbeat.Peer{ID: "a"}, Reachable: true}}}
			w.Tend(true, status, heartbeat.Suspicion{Leader: "a", Quorum: 2}, time.Now())
			if time.Sleep(time.Minute); calls.Load() != want {
				t.Errorf("%d calls if each takes %v, want %d", calls.Load(), takes, want)
			}
		})
	}
}
