package peer

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

const (
	// No setting and no peer can ask for a faster pace.
	fastestPace = time.Millisecond
	// A follower that has not answered for lostAfter gets heartbeats only at LostPace.
	lostAfter = 2 * time.Second
	// LostPace is that pace.
	LostPace = 250 * time.Millisecond
	// A heartbeat may leave early by its interval divided by this, so that followers share one wake-up.
	earlyShare = 8
	// A follower is live if it has answered within so many of its time-outs, or of its intervals.
	liveTimeouts, liveBeats = 2, 8
	// A follower that wakes has emptied its socket within backlogTime. After a silence of
	// backlogBeats intervals, a round trip of backlogFactor times the mean has timed that backlog.
	backlogTime, backlogBeats, backlogFactor = 20 * time.Millisecond, 2, 2
	// The share of missed heartbeats moves by lossWeight with each. A run of more than
	// longestRun is an outage, and says little about the loss afterwards.
	lossWeight, longestRun = 1.0 / 64, 4
)

// A Pace is the leader's schedule of heartbeats to one follower, and what their answers have shown.
type Pace struct {
	// Params are the follower's own, as it reports them.
	Params tuning.Params
	// Next is when the next heartbeat is due, and Least the least interval that is wanted just now. The caller may set both.
	Next  time.Time
	Least time.Duration
	// Loss is the recent share of heartbeats that got no answer.
	Loss float64

	id       uint64 // of the last heartbeat sent
	last     time.Time
	interval time.Duration

	acked   uint64        // the newest ID answered
	ackedAt time.Time     // when, or else when the pace started
	sample  time.Duration // a round trip that the follower has not been told yet
	backlog time.Time     // until then answers may be to heartbeats that were queued
}

// Start begins heartbeats to a new follower, or a new run of one.
func (p *Pace) Start(interval time.Duration, now time.Time) {
	p.Next, p.ackedAt, p.interval = now, now, interval
}

// Interval returns the pace.
func (p *Pace) Interval() time.Duration {
	return max(p.interval, p.Least, fastestPace)
}

// Answered reports whether the follower ever has in this term.
func (p *Pace) Answered() bool { return p.acked > 0 }

// Live reports whether it has lately.
func (p *Pace) Live(now time.Time) bool {
	return p.Answered() && now.Sub(p.ackedAt) < max(liveTimeouts*p.Params.Timeout, liveBeats*p.interval)
}

// Step schedules the heartbeat after the one that is due, and reports whether any is.
func (p *Pace) Step(rtt time.Duration, now time.Time) (due bool) {
	if now.Sub(p.ackedAt) > lostAfter+rtt {
		p.interval = max(p.interval, LostPace)
	}
	if p.Next.Sub(now) > p.interval/earlyShare {
		return false
	}
	p.last, p.Next = now, now.Add(p.Interval())
	return true
}

// Send returns the next heartbeat's ID, the round trip that it tells, and the pace that it names.
func (p *Pace) Send() (id uint64, sample, interval time.Duration) {
	p.id, p.sample, sample = p.id+1, 0, p.sample
	return p.id, sample, max(p.interval, p.Next.Sub(p.last))
}

// Acked takes an answer and the follower's values in it, unless it is overtaken or answers nothing.
func (p *Pace) Acked(id uint64, rtt time.Duration, params tuning.Params, now time.Time) bool {
	if id <= p.acked || id > p.id {
		return false
	}
	// If the path has grown longer, the answers after the backlog show that too.
	wasSilent := now.Sub(p.ackedAt) > max(p.Params.Timeout, backlogBeats*p.Params.Interval)
	if wasSilent && rtt > backlogFactor*p.Params.RTT+backlogTime {
		p.backlog = now.Add(backlogTime)
	}
	if !now.Before(p.backlog) {
		p.sample = max(rtt, 1)
	}
	if p.Answered() {
		missed := float64(min(id-p.acked-1, longestRun))
		p.Loss += lossWeight * (missed - (missed+1)*p.Loss)
	}
	if !params.Tuned { // the quicker pace gives it its samples sooner
		params.Interval = min(params.Interval, p.interval)
	}
	p.interval = max(params.Interval, fastestPace)
	params.Interval = p.interval
	p.acked, p.ackedAt, p.Params, p.Next = id, now, params, instant.Min(p.Next, p.last.Add(p.Interval()))
	return true
}
