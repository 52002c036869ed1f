package peer

import (
	"cmp"
	"time"
)

// A RoundTrip is the one estimate of how far away a peer is.
type RoundTrip struct {
	// Latest is the round trip of the last answer, with any waits at either end.
	Latest time.Duration
	// Distance is the network's own round trip, or 0 until a hello is answered. It is the
	// lesser of the last two hellos', since a stall at either end spoils one.
	Distance time.Duration

	answered time.Time     // when the peer last answered a hello or a heartbeat
	hello    time.Duration // of the last hello that this run has answered, or 0
}

// Acked notes the answer to a heartbeat.
func (r *RoundTrip) Acked(rtt time.Duration, now time.Time) { r.answered, r.Latest = now, rtt }

// Welcomed notes the answer to a hello.
func (r *RoundTrip) Welcomed(rtt time.Duration, now time.Time) {
	r.Acked(rtt, now)
	r.Distance, r.hello = min(rtt, cmp.Or(r.hello, rtt)), max(rtt, 1)
}

// WelcomedSince reports whether this run has answered a hello, and anything after the given time.
func (r *RoundTrip) WelcomedSince(t time.Time) bool { return r.hello > 0 && r.answered.After(t) }
