package detector

import (
	"cmp"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/tuning"
)

const (
	// base is Et without its margin for lateness: the mean round trip and this many deviations,
	// raised to the floor and to what the leader's pace needs.
	baseDeviations = 2
	// A gap counts for this many times its length, by when the samples show whether the path has grown.
	gapLives = 4
	// After a gap, Et on a stream is this many times the gap, since new connections cost handshakes.
	streamGaps = 3
	// This many messages after the last heartbeat may be a dead leader's last.
	lastMessages = 3
	// The round trip that hellos have timed counts as this many samples.
	primingSamples = 16
)

// A Beat is what a heartbeat says of its path.
type Beat struct {
	// Run names the leader's process, and ID counts its heartbeats.
	Run, ID uint64
	// RTT is a new sample, or 0. Interval is the leader's pace, and Sent its clock.
	RTT, Interval, Sent time.Duration
	// Passive says that the leader only measures, Leased that it holds the lease, and Waived that it claims none.
	Passive, Leased, Waived bool
	// Addressed says that the leader can be probed, and Streamed that the heartbeat came on the carrier.
	Addressed, Streamed bool
}

// A path is what the heartbeats of one term have shown of the way from the leader.
type path struct {
	tuner      *tuning.Tuner
	configured time.Duration
	// Params are the path's values, with the Et that is safe at the leader's present pace.
	Params tuning.Params
	base   time.Duration // that Et without the margin for lateness

	// Last is the last heartbeat. beatAt is when it came, or else when the term began.
	Last   Beat
	beatAt time.Time
	leased bool // the leader has held the lease

	// Since the last heartbeat: the longest silence, how long this node slept, and the
	// messages that have come while heartbeats were overdue.
	longest    Silence
	slept      time.Duration
	bypassed   int
	bypassedAt time.Time

	gap    time.Duration // a silence longer than Et that was the network's fault
	gapEnd time.Time
}

// Configure sets the configured time-out.
func (p *path) Configure(timeout time.Duration, now time.Time) {
	p.configured = timeout
	p.tuner.SetTimeout(timeout)
	p.retune(now)
}

// Forget discards the measurements.
func (p *path) Forget(now time.Time) {
	p.tuner.Reset()
	p.Last.ID = 0 // so the wait for the next heartbeat is not taken for a stall
	p.retune(now)
}

func (p *path) retune(now time.Time) {
	p.Params = p.tuner.Params(now)
	base := p.Params
	base.Timeout = min(base.Timeout, base.RTT+baseDeviations*base.Deviation)
	p.base, p.Params.Timeout = p.tuner.TimeoutAt(base, p.Last.Interval), p.tuner.TimeoutAt(p.Params, p.Last.Interval)
	if p.Last.Streamed {
		p.Params.Timeout = max(p.Params.Timeout, min(streamGaps*p.recentGap(now), p.configured))
	}
}

// continues reports whether b follows the last heartbeat. If not, the leader is new, has
// restarted, or has dropped this node and added it again.
func (p *path) continues(b Beat) bool {
	return p.Last.ID > 0 && b.ID > p.Last.ID && b.Run == p.Last.Run
}

// delayed learns from lateness that was the network's fault.
func (p *path) delayed(late, gap, et time.Duration, now time.Time) {
	heldUpTheStream := p.Last.Streamed && gap > max(p.tuner.Params(now).Timeout, overdueBeats*p.Last.Interval)
	p.tuner.AddLateness(now, late)
	if gap > et || heldUpTheStream {
		p.gap, p.gapEnd = gap, now.Add(gapLives*min(gap, p.configured))
	}
}

func (p *path) recentGap(now time.Time) time.Duration {
	if now.Before(p.gapEnd) {
		return p.gap
	}
	return 0
}

func (p *path) measure(b Beat, distance time.Duration, now time.Time) {
	switch {
	case p.Last.ID == 0 && distance > 0 && (p.Last.Run == 0 || !b.Streamed): // else the path has changed since the hellos
		p.tuner.Prime(slices.Repeat([]time.Duration{distance}, primingSamples))
	case !p.continues(b):
		p.tuner.Reset()
	}
	p.tuner.AddID(b.ID)
	if b.RTT > 0 {
		p.tuner.AddRTT(b.RTT)
	}
	b.RTT, b.Interval = min(cmp.Or(b.RTT, p.Last.RTT), p.configured), min(b.Interval, p.configured)
	p.Last, p.beatAt, p.leased = b, now, p.leased || b.Leased
	p.longest, p.slept, p.bypassed = Silence{}, 0, 0
	p.retune(now)
}

// bypass notes a sign of life that is no heartbeat. A leader that lives but whose heartbeats no
// longer arrive cannot be held to their pace, so after et of that the measurements are dropped.
func (p *path) bypass(et time.Duration, now time.Time) (dropped bool) {
	if p.Last.ID == 0 || now.Sub(p.beatAt) <= et {
		return false
	}
	p.bypassed++
	if p.bypassed == 1 {
		p.bypassedAt = now
	}
	dropped = p.bypassed > lastMessages && now.Sub(p.bypassedAt) > et
	if dropped {
		p.Forget(now)
	}
	return dropped
}

// RTT returns the mean round trip, or the latest if that is longer.
func (p *path) RTT() time.Duration { return max(p.Params.RTT, p.Last.RTT) }

// Beating reports whether heartbeats have lately arrived.
func (p *path) Beating(now time.Time) bool {
	return p.Last.ID > 0 && now.Sub(p.beatAt) < max(p.Params.Timeout, overdueBeats*p.Last.Interval)
}

// MayExceed reports whether the round trip may be above limit. That is so if it or the one
// that was measured otherwise is, or if no heartbeat has come lately to deny it.
func (p *path) MayExceed(limit, measured, lately time.Duration, now time.Time) bool {
	rtt := max(p.RTT(), measured)
	if growth := gapTrips * p.recentGap(now); growth < p.configured { // a longer gap was an outage
		rtt += growth
	}
	return rtt > limit || now.Sub(p.beatAt) > lately
}
