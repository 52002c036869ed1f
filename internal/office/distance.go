package office

import (
	"cmp"
	"time"
)

// distanceSpan outlasts most spells in which a process is short of processor time.
const distanceSpan = 2 * time.Second

// A distance is the least round trip of the last one or two spans: that of the
// network, without the waits at either end. It is zero until there is a sample.
type distance struct {
	older, newer time.Duration
	since        time.Time
}

func (d *distance) add(rtt time.Duration, now time.Time) {
	if now.Sub(d.since) > distanceSpan {
		d.older, d.newer, d.since = cmp.Or(d.newer, rtt), rtt, now
	}
	d.newer = min(d.newer, rtt)
}

func (d *distance) value() time.Duration { return min(d.older, d.newer) }
