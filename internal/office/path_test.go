package office

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

func TestHeartbeatWaitsForASlotOnlyWhileCallsSucceed(t *testing.T) {
	for _, c := range []struct {
		name     string
		answered []bool // the calls so far
		want     time.Duration
	}{
		{"answering", []bool{true}, 27 * ms},
		{"refusing", []bool{true, false}, 0},
		{"answering again", []bool{false, true}, 27 * ms},
	} {
		now := time.Unix(1, 0)
		p := newPath(now, 500*ms, false, ms)
		p.maxGap = 40 * ms
		for _, answered := range c.answered {
			p.innerBegan(now)
			p.innerEnded(now, now.Add(ms), answered)
			now = now.Add(30 * ms)
		}
		p.innerBegan(now)
		if got := p.untilSlot(now); got != c.want {
			t.Errorf("%s: it waits %v, want %v", c.name, got, c.want)
		}
	}
}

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
