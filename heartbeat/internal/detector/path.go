package detector

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/tuning"
)

// A path is what the heartbeats of one term have shown of the way from the leader.
type path struct {
	tuner      *tuning.Tuner
	configured time.Duration

	params  tuning.Params
	tuned   time.Duration // the Et that is safe at the leader's present pace
	passive bool          // the leader only measures

	beatID   uint64
	beatAt   time.Time     // or else when the term was entered
	interval time.Duration // the leader sends at least this often
	lastRTT  time.Duration
	longest  time.Duration // silence since the last heartbeat
	bypassed int           // other signs of life since heartbeats fell overdue
	gap      time.Duration // a recent silence longer than Et
	gapEnd   time.Time
}

// A Beat is what a heartbeat says of its path.
type Beat struct {
	ID uint64
	// RTT is a new sample, or 0, and Interval the leader's pace.
	RTT, Interval time.Duration
	Passive       bool
}

func (p *path) reset(now time.Time) {
	*p = path{tuner: p.tuner, configured: p.configured, beatAt: now}
	p.Forget(now)
}

// Forget discards the measurements.
func (p *path) Forget(now time.Time) {
	p.tuner.Reset()
	p.beatID = 0 // so the wait for the next heartbeat is not taken for a stall
	p.retune(now)
}

func (p *path) retune(now time.Time) {
	p.params = p.tuner.Params(now)
	p.tuned = p.tuner.TimeoutAt(p.params, p.interval)
}

// Params returns the path's values, with the Et that suits the leader's pace.
func (p *path) Params() tuning.Params {
	params := p.params
	params.Timeout = p.tuned
	return params
}

// Passive reports whether the leader only measures.
func (p *path) Passive() bool { return p.passive }

// Interval returns the leader's pace.
func (p *path) Interval() time.Duration { return p.interval }

// RTT returns the mean round trip, or the latest if that is longer.
func (p *path) RTT() time.Duration { return max(p.params.RTT, p.lastRTT) }

// Beating reports whether heartbeats have lately arrived.
func (p *path) Beating(now time.Time) bool {
	return p.beatID > 0 && now.Sub(p.beatAt) < max(p.tuned, 2*p.interval)
}

// Overtaken records a heartbeat that came after a later one.
func (p *path) Overtaken(id uint64) { p.tuner.AddID(id) }

// Beat records a heartbeat, after [Detector.Hear].
func (d *Detector) Beat(b Beat, now time.Time) {
	if b.ID <= d.beatID {
		d.tuner.Reset() // the leader has dropped this node and added it again
	} else if d.beatID > 0 {
		d.learnSilence(b.ID-d.beatID, now)
	}
	d.tuner.AddID(b.ID)
	if b.RTT > 0 {
		d.lastRTT = min(b.RTT, d.configured)
		d.tuner.AddRTT(b.RTT)
	}
	d.beatID, d.beatAt, d.interval, d.longest, d.bypassed = b.ID, now, min(b.Interval, d.configured), 0, 0
	d.passive = b.Passive
	d.retune(now)
}

// learnSilence tells the tuner how late the leader was. Up to K heartbeats in a
// row are expected to go missing; a longer run is a burst, which K does not cover.
func (d *Detector) learnSilence(sent uint64, now time.Time) {
	if sent > uint64(d.params.K) {
		sent = 1
	}
	d.tuner.AddLateness(now, d.longest-time.Duration(sent)*d.interval)
	if d.longest > d.Timeout() {
		d.gap, d.gapEnd = d.longest, now.Add(4*min(d.longest, d.configured))
	}
}

// Bypass records, after [Detector.Hear], that the sign of life was no heartbeat. A
// leader that is alive but whose heartbeats no longer arrive cannot be held to their
// pace, and Bypass then reports true. A message or two may be a dead leader's last.
func (d *Detector) Bypass(now time.Time) bool {
	if d.beatID == 0 || now.Sub(d.beatAt) <= d.Timeout() {
		return false
	}
	if d.bypassed++; d.bypassed <= 3 {
		return false
	}
	d.Forget(now)
	return true
}

// Promise returns how long the leader's failure would take to be noticed and the
// first vote request to arrive. A promise of that length costs a failover nothing
// if votes are asked for once the reports are in.
func (d *Detector) Promise(firm bool, now time.Time) time.Duration {
	length := d.Timeout() + d.RTT()
	switch {
	case !d.params.Tuned && firm:
		// Tuning is near, and a long promise would outlast it.
		return min(length, time.Second+2*d.RTT())
	case now.Before(d.gapEnd):
		// The path may have grown longer than the samples show yet.
		return length + 2*d.gap
	}
	return length
}

// MayExceed reports whether the round trip may be above limit, given the last
// that was measured otherwise: it seems so, or no heartbeat has lately denied it.
func (p *path) MayExceed(limit, measured, lately time.Duration, now time.Time) bool {
	rtt := max(p.RTT(), measured)
	if now.Before(p.gapEnd) && 2*p.gap < p.configured { // a longer one was an outage
		rtt += 2 * p.gap
	}
	return rtt > limit || now.Sub(p.beatAt) > lately
}
