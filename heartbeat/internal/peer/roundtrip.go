package peer

import (
	"cmp"
	"slices"
	"time"
)

const (
	// A new run of a voter is timed with this many hellos, and so many are kept.
	samples = 16
	// A sample above this many times the median has timed a stall, and not the path.
	outlierFactor = 2
)

// A RoundTrip is the one estimate of how far away a peer is.
type RoundTrip struct {
	answered time.Time     // when the peer last answered a hello or a heartbeat
	latest   time.Duration // of that answer
	distance time.Duration
	hellos   [samples]time.Duration
	count    int // of hellos that this run has answered
}

// Acked notes the answer to a heartbeat.
func (r *RoundTrip) Acked(rtt time.Duration, now time.Time) { r.answered, r.latest = now, rtt }

// Welcomed notes the answer to a hello.
func (r *RoundTrip) Welcomed(rtt time.Duration, now time.Time) {
	r.Acked(rtt, now)
	r.distance = min(rtt, cmp.Or(r.hellos[(r.count+samples-1)%samples], rtt))
	r.hellos[r.count%samples] = rtt
	r.count++
}

// Latest returns the round trip of the last answer, with any waits at either end.
func (r *RoundTrip) Latest() time.Duration { return r.latest }

// Distance returns the network's own round trip, or 0 until a hello is answered. It is the
// lesser of the last two hellos', since a stall at either end spoils one.
func (r *RoundTrip) Distance() time.Duration { return r.distance }

// WelcomedSince reports whether this run has answered a hello, and anything after the given time.
func (r *RoundTrip) WelcomedSince(t time.Time) bool { return r.count > 0 && r.answered.After(t) }

// Samples returns the latest hellos' round trips, less what stalls have added. None is below the
// distance, in case the path has just grown longer.
func (r *RoundTrip) Samples() []time.Duration {
	rtts := slices.Sorted(slices.Values(r.hellos[:min(r.count, samples)]))
	if len(rtts) > 0 {
		most := outlierFactor * rtts[len(rtts)/2]
		for i, rtt := range rtts {
			rtts[i] = max(min(rtt, most), r.distance)
		}
	}
	return rtts
}
