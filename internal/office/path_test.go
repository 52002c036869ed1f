package office

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

func TestRoomForCallsFollowsTheDistanceAndNotTheLoad(t *testing.T) {
	now := time.Unix(100, 0)
	p := newPath(now, 500*ms, true, ms)
	roomAfter := func(length, rtt time.Duration) (room int) {
		for end := now.Add(length); now.Before(end); now = now.Add(10 * ms) {
			p.acked(heartbeat.Ack{OK: true, Sent: now, RTT: rtt, Promise: rtt + 50*ms, Timeout: 50 * ms})
		}
		for q := p; q.mayCall(); q.innerBegan(now) {
			room++
		}
		return room
	}
	for _, step := range []struct {
		length, rtt time.Duration
		want        int
	}{{3 * time.Second, ms, 3}, {1500 * ms, 200 * ms, 3}, {3 * time.Second, 200 * ms, 11}, {10 * ms, ms, 3}} {
		if got := roomAfter(step.length, step.rtt); got != step.want {
			t.Errorf("room for %d after %v at %v, want %d", got, step.length, step.rtt, step.want)
		}
	}
}
