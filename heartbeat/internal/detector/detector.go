// Package detector decides when a follower suspects its leader. It is a pure state
// machine: it is told the time and what was heard, and its caller serializes the
// calls and looks at [Detector.Suspected] after each.
//
// One time-out cannot suit a crash, a pause and a lost host. So when a heartbeat is
// overdue the leader's kernel is probed. If it refuses, the leader is suspected at
// once; if it accepts, after the allowance for pauses; if it says nothing, after Et or
// the allowance for freezes. A leader that has restarted gets no allowance.
// Et and promises follow the network alone.
//
// Invariants: a sign of life ends a suspicion, and a silence ends in one. No time-out
// or allowance is above its limit, and excuses put it off only maxExcuses times. What a
// kernel says changes only when a leader is suspected, never a promise that was made.
package detector

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

const (
	// TimerSlack is how late timers fire on a healthy machine.
	TimerSlack = 2 * time.Millisecond
	// No setting can ask for a shorter time-out.
	leastTimeout = time.Millisecond
	// One silence is excused this often, each time by at most Et. A node that is
	// always late would else never suspect anyone.
	maxExcuses = 3
)

// A Detector watches one leader at a time.
type Detector struct {
	path
	stalls
	prober    prober
	addressed bool // the leader can be probed
	active    bool // whether the tuned values may be put in force

	state     state
	silence   silence
	silences  uint64    // so far
	suspected time.Time // since when; zero while it is not
	lately    time.Time // when the last one began
	cause     Cause
	// patience is the time-out of a term that a successor has begun but not yet
	// won, and failures counts such terms in a row.
	patience time.Duration
	failures int

	former former
}

// A Cause says why a leader is suspected.
type Cause uint8

// The process is gone; the kernel accepted a probe, or said nothing; or the leader handed over.
const (
	Refused Cause = iota
	Paused
	Silent
	Resigned
	Causes // how many there are
)

type state uint8

const (
	leaderless state = iota
	following
	departed  // the leader has resigned, so no excuse applies
	abdicated // this node has
)

// A silence is the time since the last sign of life, on any channel.
type silence struct {
	probing
	serial    uint64
	began     time.Time
	excused   time.Duration // how much of it is this node's own fault
	excuses   int
	excusedAt time.Time
}

// former is the last leader that was replaced while silent. If it turns out to
// have merely stalled, the election was needless, and the next leader is given more time.
type former struct {
	session uint64 // 0 if there is none
	silence silence
}

// New returns a detector that watches nobody. It owns the tuner.
func New(tuner *tuning.Tuner, configured time.Duration, settings Settings, active bool, now time.Time) *Detector {
	d := &Detector{path: path{tuner: tuner, configured: configured}, stalls: stalls{Settings: settings}, active: active}
	d.retune(now)
	return d
}

// SetTimeout changes the configured time-out.
func (d *Detector) SetTimeout(configured time.Duration, now time.Time) {
	d.configured = configured
	d.tuner.SetTimeout(configured)
	d.retune(now)
}

// SetActive says whether tuned values may be put in force, and starts afresh.
func (d *Detector) SetActive(active bool, now time.Time) {
	d.active = active
	d.Forget(now)
}

// Enter begins a term, which has a leader to watch or not.
func (d *Detector) Enter(led bool, now time.Time) {
	if d.state == following && d.Suspected() && d.session != 0 {
		d.former = former{d.session, d.silence}
	}
	d.state, d.patience, d.failures = leaderless, 0, 0
	d.restart(now)
	if led {
		d.state = following
	}
	d.reset(now)
}

// restart begins a new silence.
func (d *Detector) restart(now time.Time) {
	d.silences++
	d.silence, d.suspected = silence{serial: d.silences, began: now}, time.Time{}
}

// Advance begins a term with no leader yet. If the last one's was suspected, the
// successor may fail in its turn, and is given a time that grows with each such
// term. Past twice the configured time-out the field is left to the host's timers.
// It reports whether the term is such a one. So it is after a suspicion that has only
// just ended: the leader's last word came too late to stop the election, and may spoil it.
func (d *Detector) Advance(farthest time.Duration, now time.Time) bool {
	succession, failures := d.Suspected() || d.patience > 0 || now.Sub(d.lately) < d.configured/2, d.failures
	d.Enter(false, now)
	if !succession {
		return false
	}
	d.failures = failures + 1
	if wait := (4*farthest + 200*time.Millisecond) << min(failures, 16); wait < 2*d.configured {
		d.patience = wait
	}
	return true
}

// Voted gives the candidate its time from now, and as much again as the vote took,
// since the other voters' disks may be as slow. The target of a transfer reports
// nothing, so only the host can tell that it failed.
func (d *Detector) Voted(took time.Duration, transfer bool, now time.Time) {
	if d.state != leaderless || d.patience == 0 {
		return
	}
	d.restart(now)
	if d.patience += took; transfer {
		d.patience = 0
	}
}

// Abdicate notes that this node has given up the term that it has just entered.
func (d *Detector) Abdicate() { d.state = abdicated }

// Depart notes that the leader has resigned.
func (d *Detector) Depart() { d.state = departed }

// Gone reports whether the term's leader, this node or another, has resigned.
func (d *Detector) Gone() bool { return d.state >= departed }

// Abdicated reports whether that was this node.
func (d *Detector) Abdicated() bool { return d.state == abdicated }

// HandOver begins a suspicion at the wish of the leader, this node or another.
func (d *Detector) HandOver(now time.Time) { d.suspect(d.parting(), now) }

// parting returns the cause for a leader that has given up its term. One that had lost
// its quorum had no choice: the silence between it and the voters is to blame.
func (d *Detector) parting() Cause {
	if d.unsupported {
		return Silent
	}
	return Resigned
}

func (d *Detector) suspect(cause Cause, now time.Time) {
	if !d.Suspected() {
		d.suspected, d.lately, d.cause = now, now, cause
	}
}

// Cause returns that of the latest suspicion.
func (d *Detector) Cause() Cause { return d.cause }

// Acquit ends the suspicion.
func (d *Detector) Acquit() { d.suspected = time.Time{} }

// Suspected reports whether the leader, or a successor that has yet to win, is.
func (d *Detector) Suspected() bool { return !d.suspected.IsZero() }

// Since returns when the suspicion began.
func (d *Detector) Since() time.Time { return d.suspected }

// Heard returns when the leader last was, or else when the term was entered.
func (d *Detector) Heard() time.Time { return d.silence.began }

// Hear records a sign of life.
func (d *Detector) Hear(now time.Time) {
	if length := now.Sub(d.silence.began); length >= d.longest {
		d.longest, d.worst = length, d.silence
	}
	d.restart(now)
}

// Return notes a datagram from the given run of any peer. It reports whether that is
// the former leader's, so soon that the configured time-out might have waited for it.
func (d *Detector) Return(session uint64, now time.Time) (needless bool) {
	if r := d.prober.refusal; r.session == session && d.outlived(r.at, now) {
		d.prober.distrust, d.prober.refusal = now.Add(memoryLength), refusal{}
	}
	if d.former.session != session || !d.outlived(d.former.silence.refused, now) {
		return false
	}
	stall := now.Sub(d.former.silence.began)
	kind, _ := d.blame(&d.former.silence, now, now)
	d.learn(kind, stall, 0, now)
	d.former = former{}
	return stall < 2*d.configured
}

// Sharp reports whether the tuned values are in force.
func (d *Detector) Sharp() bool { return d.params.Tuned && d.active && !d.passive }

// Timeout returns the Et in force.
func (d *Detector) Timeout() time.Duration {
	switch {
	case d.patience > 0:
		return d.patience
	case !d.active || d.passive:
		return d.configured
	}
	return max(d.tuned, leastTimeout)
}

func (d *Detector) watching() bool {
	return d.state == following || d.state == departed || d.patience > 0
}

// Allowances returns how long a silent leader is waited for if its kernel accepts a
// connection, and if it does not answer. Et applies if it is longer.
//
// On a stream one lost segment looks like a pause, so that is always allowed for.
func (d *Detector) Allowances(now time.Time) (pause, freeze time.Duration) {
	pause, freeze = d.allowances(now)
	switch stall := min(generous, d.Limit); {
	case d.streamed && d.Probes:
		pause = max(pause, stall)
	case d.streamed:
		freeze = max(freeze, stall)
	}
	return pause, freeze
}

func (d *Detector) deadline(now time.Time) time.Time {
	s, et := &d.silence, d.Timeout()
	began := s.began.Add(s.excused)
	// A second run may be a clone, so even then the first has Et in which to speak.
	if d.state != following || !d.Sharp() || d.restarted {
		return began.Add(et)
	}
	pause, freeze := d.Allowances(now)
	paused, silent := began.Add(max(et, pause)), began.Add(max(et, freeze))
	asked, probes := d.probeAt()
	switch {
	case !s.accepted.IsZero() || s.unasked:
		return paused
	case !s.first.IsZero():
		asked = s.first
	case !probes:
		return silent
	}
	// The handshake is waited for only as far as its answer could matter.
	return instant.Max(silent, instant.Min(asked.Add(d.handshake()), paused))
}

// Check suspects the leader if it is time to. While this node is voting, the
// candidate is waiting for it and is not to blame.
func (d *Detector) Check(voting bool, now time.Time) {
	switch {
	case !d.watching() || now.Before(d.deadline(now)):
	case d.state == leaderless && voting:
		d.silence.began, d.silence.excused, d.silence.excuses = now, 0, 0
	case d.state == departed:
		d.suspect(d.parting(), now)
	case d.restarted:
		d.suspect(Refused, now)
	case !d.silence.accepted.IsZero():
		d.suspect(Paused, now)
	default:
		d.suspect(Silent, now)
	}
}

// NextCheck returns when to call Probe and Check, by limit at the latest. That is within
// half of Et, so that a pause that could pass for the leader's shows as oversleep.
func (d *Detector) NextCheck(now, limit time.Time) time.Time {
	if !d.watching() || d.Suspected() {
		return limit
	}
	if at, ok := d.probeAt(); ok {
		limit = instant.Min(limit, at)
	}
	return instant.Min(instant.Min(limit, d.deadline(now)), now.Add(d.Timeout()/2))
}

// Overslept keeps a node from blaming the leader for its own pause: the heartbeats
// may be waiting in its socket, or the leader waking beside it.
func (d *Detector) Overslept(late time.Duration, now time.Time) {
	d.learn(pauses, late, longOwnStall, now) // it cannot tell whether its kernel ran
	d.overslept += late
	d.excuse(2*late, now)
}

// Backlog reports whether a voter's datagram, which took jump longer than the one
// before it, was held up. Then the sender, the network or this node has been paused,
// and neither a suspicion in the datagram nor this node's own can be trusted yet.
func (d *Detector) Backlog(jump time.Duration, now time.Time) bool {
	return jump > d.Timeout()/2 && d.excuse(d.Timeout(), now)
}

// excuse takes up to the given time off the silence. It reports false if the
// excuses are used up. Those of one moment, as on waking, count as one.
func (d *Detector) excuse(length time.Duration, now time.Time) bool {
	s := &d.silence
	if d.Gone() || !d.watching() {
		return true
	}
	if s.excuses == 0 || now.Sub(s.excusedAt) > TimerSlack {
		if s.excuses == maxExcuses {
			return false
		}
		s.excuses, s.excusedAt = s.excuses+1, now
	}
	s.excused = min(s.excused+length, now.Sub(s.began))
	if s.refused.IsZero() && now.Before(d.deadline(now)) {
		d.Acquit()
	}
	return true
}
