package detector

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/tuning"
)

// A path is what the heartbeats of one term have shown of the way from the leader.
type path struct {
	tuner      *tuning.Tuner
	configured time.Duration

	params   tuning.Params
	tuned    time.Duration // the Et that is safe at the leader's present pace
	base     time.Duration // the same without the margin for lateness
	streamed bool
	passive  bool // the leader only measures

	session   uint64 // the run of the leader that sends the heartbeats, or 0
	restarted bool   // a later run has been heard since
	// leased is set once the leader has held the lease, and unsupported while it has
	// lost the lease without waiving it.
	leased, unsupported bool

	beatID   uint64
	beatAt   time.Time     // or else when the term was entered
	interval time.Duration // the leader sends at least this often
	lastRTT  time.Duration
	beatSent time.Duration // on the leader's clock
	// Since the last heartbeat: the longest silence, and for how long this node slept.
	worst              silence
	longest, overslept time.Duration
	bypassed           int           // other signs of life since heartbeats fell overdue
	bypassedAt         time.Time     // the first of them
	gap                time.Duration // a recent silence longer than Et
	gapEnd             time.Time
}

// A Beat is what a heartbeat says of its path.
type Beat struct {
	// Session names the run of the leader.
	Session, ID uint64
	// RTT is a new sample, or 0, and Interval the leader's pace.
	RTT, Interval time.Duration
	// Sent is the leader's clock.
	Sent    time.Duration
	Passive bool
	// Leased says that the leader holds the lease, and Waived that it claims none.
	Leased, Waived bool
	// Addressed says that the leader can be probed.
	Addressed bool
	// Streamed says that it came over a stream, which turns loss into delay.
	Streamed bool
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
	if p.streamed && now.Before(p.gapEnd) {
		// If the path has grown longer, the stream has yet to pay for new connections.
		p.tuned = max(p.tuned, min(3*p.gap, p.configured))
	}
	base := p.params
	base.Timeout = min(base.Timeout, base.RTT+2*base.Deviation)
	p.base = p.tuner.TimeoutAt(base, p.interval)
}

// Params returns the path's values, with the Et that suits the leader's pace.
func (p *path) Params() tuning.Params {
	params := p.params
	params.Timeout = p.tuned
	return params
}

// Passive reports whether the leader only measures.
func (p *path) Passive() bool { return p.passive }

// Streamed reports whether its heartbeats come over a stream.
func (p *path) Streamed() bool { return p.streamed }

// Interval returns the leader's pace.
func (p *path) Interval() time.Duration { return p.interval }

// RTT returns the mean round trip, or the latest if that is longer.
func (p *path) RTT() time.Duration { return max(p.params.RTT, p.lastRTT) }

// Beating reports whether heartbeats have lately arrived.
func (p *path) Beating(now time.Time) bool {
	return p.beatID > 0 && now.Sub(p.beatAt) < max(p.tuned, 2*p.interval)
}

// LeaderRuns records which run of the leader a datagram came from. A run other than
// the one that has led the term proves a crash, whatever probes say: they may reach the new run.
func (p *path) LeaderRuns(session uint64) {
	p.restarted = p.restarted || p.session != 0 && session != p.session
}

// Overtaken records a heartbeat that came after a later one.
func (p *path) Overtaken(id uint64) { p.tuner.AddID(id) }

// Beat records a heartbeat, after [Detector.Hear]. With the first, the measurements start
// from the round trips that known gives.
func (d *Detector) Beat(b Beat, known func() []time.Duration, now time.Time) {
	switch {
	case d.beatID == 0 && d.session != 0 && b.Streamed: // the path has changed, so earlier round trips may be wrong
	case d.beatID == 0:
		d.tuner.Prime(known())
	case b.ID <= d.beatID || b.Session != d.session:
		d.tuner.Reset() // the leader has restarted, or has dropped this node and added it again
	default:
		d.learnSilence(b, now)
	}
	d.tuner.AddID(b.ID)
	if b.RTT > 0 {
		d.lastRTT = min(b.RTT, d.configured)
		d.tuner.AddRTT(b.RTT)
	}
	d.beatID, d.beatAt, d.interval, d.longest, d.bypassed = b.ID, now, min(b.Interval, d.configured), 0, 0
	d.beatSent, d.overslept, d.passive, d.addressed = b.Sent, 0, b.Passive, b.Addressed
	d.streamed, d.session, d.restarted = b.Streamed, b.Session, false
	d.leased, d.unsupported = d.leased || b.Leased, d.leased && !b.Leased && !b.Waived
	d.retune(now)
}

// learnSilence shares out the blame for a heartbeat's lateness. A stall of the leader
// goes into a long memory, and only what is left is the network's and lengthens Et.
func (d *Detector) learnSilence(b Beat, now time.Time) {
	sent := int(min(b.ID-d.beatID, 1<<20))
	stall := b.Sent - d.beatSent - time.Duration(sent)*d.interval
	// Up to K in a row are expected to go missing; a longer run is a burst, which K does not cover.
	burst := sent > d.params.K
	if burst {
		sent = 1
	}
	longest, late := d.longest, d.longest-time.Duration(sent)*d.interval
	if d.Limit > 0 && late > 0 {
		kind, known := d.blame(&d.worst, d.worst.began.Add(longest), now)
		if kind == pauses && known && !burst && !b.Streamed {
			stall = late // the heartbeat may have been stamped before the pause
		}
		if stall = min(max(stall, 0), late); kind == freezes && stall < late/2 {
			stall = 0 // the network's delay has kept the kernel from answering
		}
		d.learn(kind, stall, d.Timeout(), now)
		if d.overslept > late/4 {
			stall = late
		}
		longest, late = longest-stall, late-stall
	}
	d.tuner.AddLateness(now, late)
	if longest > d.Timeout() || d.streamed && longest > d.params.Timeout && longest > 2*d.interval {
		d.gap, d.gapEnd = longest, now.Add(4*min(longest, d.configured))
	}
}

// Bypass records, after [Detector.Hear], that the sign of life was no heartbeat. A
// leader that is alive but whose heartbeats no longer arrive cannot be held to their
// pace, and Bypass then reports true. A message or two may be a dead leader's last,
// and a flurry a waking one's first.
func (d *Detector) Bypass(now time.Time) bool {
	if d.beatID == 0 || now.Sub(d.beatAt) <= d.Timeout() {
		return false
	}
	if d.bypassed++; d.bypassed == 1 {
		d.bypassedAt = now
	}
	if d.bypassed <= 3 || now.Sub(d.bypassedAt) <= d.Timeout() {
		return false
	}
	d.Forget(now)
	return true
}

// Promise returns how long the leader's failure would take to be noticed and the
// first vote request to arrive. A promise of that length costs a failover nothing
// if votes are asked for once the reports are in.
func (d *Detector) Promise(firm bool, now time.Time) time.Duration {
	noticed := d.Timeout()
	if d.Probes && d.addressed && d.Sharp() {
		// A crash is noticed sooner. One interval is all that the lease can spare.
		noticed = min(noticed, max(d.base/2+d.RTT(), d.base-d.interval))
	}
	length := noticed + d.RTT()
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
