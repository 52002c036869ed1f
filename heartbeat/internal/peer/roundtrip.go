package peer

import (
	"cmp"
	"time"
)

// A RoundTrip is the one estimate of how far away a peer is.
type RoundTrip struct {
	answered time.Time     // when the peer last answered a hello or a heartbeat
	latest   time.Duration // of that answer
	distance time.Duration
	hello    time.Duration // of the last hello that this run has answered, or 0
}

// Acked notes the answer to a heartbeat.
func (r *RoundTrip) Acked(rtt time.Duration, now time.Time) { r.answered, r.latest = now, rtt }

// Welcomed notes the answer to a hello.
func (r *RoundTrip) Welcomed(rtt time.Duration, now time.Time) {
	r.Acked(rtt, now)
	r.distance, r.hello = min(rtt, cmp.Or(r.hello, rtt)), max(rtt, 1)
}

// Latest returns the round trip of the last answer, with any waits at either end.
func (r *RoundTrip) Latest() time.Duration { return r.latest }

// Distance returns the network's own round trip, or 0 until a hello is answered. It is the
// lesser of the last two hellos', since a stall at either end spoils one.
func (r *RoundTrip) Distance() time.Duration { return r.distance }

// WelcomedSince reports whether this run has answered a hello, and anything after the given time.
func (r *RoundTrip) WelcomedSince(t time.Time) bool { return r.hello > 0 && r.answered.After(t) }
