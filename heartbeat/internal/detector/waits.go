package detector

import (
	"cmp"
	"time"
)

const (
	// No setting can ask for a shorter time-out.
	leastTimeout = time.Millisecond
	// A promise that is made before tuning is at most this and two round trips, so that it does not outlast the tuning.
	untunedPromise = time.Second
	// After a gap the path may have grown by the gap in each direction.
	gapTrips = 2
	// Raft's own timer fires after one to three time-outs. Any fixed wait below that would replace some stalled leaders sooner than raft does.
	patientTimeouts = 3
)

// waits are what a deadline chooses from. Each is at least as long as the one before.
type waits struct {
	timeout time.Duration // Et
	freeze  time.Duration // for a leader whose kernel says nothing
	pause   time.Duration // for a leader whose kernel accepts a probe
	// answerDue is when a kernel that runs will have answered the first probe, or zero.
	answerDue time.Time
}

func (d *Detector) waits(now time.Time) waits {
	et := d.Timeout()
	w := waits{timeout: et, freeze: et, pause: et}
	if d.Watched != Following || !d.Sharp() {
		return w
	}
	pause, freeze := d.Allowances(now)
	w.freeze, w.pause = max(et, freeze), max(et, pause)
	if !d.silence.probed.IsZero() {
		w.answerDue = d.silence.probed.Add(d.handshake())
	} else if d.probing() {
		w.answerDue = d.probeAt().Add(d.handshake())
	}
	return w
}

// Sharp reports whether the tuned values are in force.
func (d *Detector) Sharp() bool { return d.Params.Tuned && d.active && !d.Last.Passive }

// Timeout returns the Et in force.
func (d *Detector) Timeout() time.Duration {
	switch {
	case d.Watched == Leaderless || d.Watched == Abdicated:
		return d.trial
	case !d.active || d.Last.Passive:
		return d.configured
	}
	return max(d.Params.Timeout, leastTimeout)
}

// Allowances returns the least waits for a pause and for a freeze. They come from the memories and
// the tolerance, and from the carrier, on which one lost segment looks like a stall.
func (d *Detector) Allowances(now time.Time) (pause, freeze time.Duration) {
	if d.Patient {
		return patientTimeouts * d.configured, patientTimeouts * d.configured
	}
	var carrier time.Duration
	if d.Last.Streamed {
		carrier = generous
	}
	pause, freeze = max(d.memories[pauses].allowance(now), carrier), d.memories[freezes].allowance(now)
	limit := min(d.Limit, cmp.Or(d.Ceiling, d.Limit))
	if !d.Probes {
		return 0, min(max(freeze, carrier), limit)
	}
	return max(min(max(pause, freeze), limit), d.Tolerance), min(freeze, limit)
}

// Promise returns how long the leader's failure would take to be noticed and the first vote
// request to arrive, so that a promise of that length costs a failover nothing. A firm promise
// is one that a lease may rest on. Promises follow the network alone, and no allowance.
func (d *Detector) Promise(firm bool, now time.Time) time.Duration {
	noticed := d.Timeout()
	if d.canProbe() {
		// A probe notices a crash sooner, but one interval is all that the lease can spare.
		noticed = min(noticed, max(d.base/overdueShare+d.RTT(), d.base-d.Last.Interval))
	}
	if !d.Params.Tuned && firm {
		return min(noticed, untunedPromise+d.RTT()) + d.RTT()
	}
	return noticed + d.RTT() + gapTrips*d.recentGap(now)
}
