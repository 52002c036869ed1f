package leader

import (
	"testing"
	"time"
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
		p.patience = 40 * ms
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
