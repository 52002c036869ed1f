// Package detector decides when a follower suspects its leader. One rule does it:
//
//	Suspect at the last contact, plus this node's own lost time, plus the wait that the evidence calls for.
//
// phase.go says whom the node watches, waits.go how long each wait is, and deadline.go which
// wait applies. classify.go says what a silence teaches once it is over. The transcripts in
// testdata/ show each case.
//
// A Detector has no clock, and its caller serializes the calls. Events may come in any order.
// After each the caller reads Suspected and asks [Detector.Next].
//
// Invariants: a sign of life ends a suspicion, and every silence ends in one. No wait exceeds its
// limit. A probe's answer changes when the leader is suspected, and never a promise that was made.
package detector

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// Settings say how a detector tells a slow leader from a dead one. With the zero
// value it does not, and every silence of Et is a failure.
type Settings struct {
	// Probes says that the leader's kernel can be asked.
	Probes bool
	// Tolerance is the least allowance for pauses, and Limit the most that is learned.
	Tolerance, Limit time.Duration
	// Ceiling, if set, cuts off the allowances in force below Limit.
	Ceiling time.Duration
	// Patient makes both allowances outlast the host's own timer.
	Patient bool
}

// A Detector watches one leader at a time.
type Detector struct {
	Settings
	path
	active bool // whether the tuned values may be put in force

	// The caller may read these four. Watched is the phase, which a suspicion does not change.
	Watched Phase
	// Suspected says that the leader is, or that the wait for one is over.
	Suspected bool
	// Since is when the latest suspicion began, and Cause why.
	Since time.Time
	Cause Cause

	trial     time.Duration // the wait while Leaderless or Abdicated
	silence   Silence
	lapse     Silence // the latest that led to a suspicion, was explained by a probe, or lasted until the next term
	lost      Silence // with which the last leader was lost; it names a run while that may come back to be judged
	prober    prober
	memories  [memories]memory
	costly    time.Time // when this node last saw a long stall cost a leader its term
	forgotten forgetting
}

// New returns a detector that watches nobody. It owns the tuner.
func New(tuner *tuning.Tuner, configured time.Duration, settings Settings, active bool, now time.Time) *Detector {
	d := &Detector{Settings: settings, path: path{tuner: tuner}}
	d.Configure(configured, now)
	d.SetActive(active, now)
	return d
}

// SetActive says whether tuned values may be put in force, and measures afresh.
func (d *Detector) SetActive(active bool, now time.Time) {
	d.active = active
	d.Forget(now)
}

// Beat is a heartbeat. With a term's first, the measurements start from the round trip that hellos have
// timed, unless that is 0.
func (d *Detector) Beat(b Beat, distance time.Duration, now time.Time) {
	d.hear(now)
	d.tuner.Detour(b.Streamed || d.Last.Streamed) // a stream's handshakes and retransmissions do not delay UDP
	if d.continues(b) {
		d.learn(b, now)
	}
	d.measure(b, distance, now)
	d.silence.run = b.Run
}

// Message is a sign of life that is no heartbeat. It reports whether the measurements have been dropped.
func (d *Detector) Message(now time.Time) (untuned bool) {
	d.hear(now)
	return d.bypass(d.Timeout(), now)
}

func (d *Detector) hear(now time.Time) {
	d.endSilence(false, now)
	if d.silence.length() >= d.longest.length() {
		d.longest = d.silence
	}
	d.silence, d.Suspected = Silence{run: d.Last.Run, Began: now}, false
}

// Datagram judges what any datagram of a peer's run shows of past probes and silences, and
// of the present silence. leader says that the peer has the leader's ID. needless says that
// a leader which was replaced is back, within twice the configured time-out.
func (d *Detector) Datagram(run uint64, leader bool, now time.Time) (needless bool) {
	if leader && d.Last.Run != 0 && run != d.Last.Run {
		d.silence.note(restarted)
	}
	// A datagram that comes within a handshake of a refusal may be a dead leader's last.
	if p := &d.prober; run == p.refusedRun && now.Sub(p.refusedAt) > d.handshake() {
		p.distrust, p.refusedRun = now.Add(memoryLength), 0
	}
	s := d.lost
	if s.run != run || now.Sub(s.refused) <= d.handshake() {
		return false
	}
	s.Ended, d.lost.run = now, 0
	kind, _ := d.stall(s, now)
	d.remember(kind, s.length(), true, true, now)
	return s.length() < needlessTimeouts*d.configured
}

// Tick is the timer, which is due at [Detector.Next]. It returns the probe to send, or zero. While this
// node is voting, a candidate is waiting for it, and is not to blame.
func (d *Detector) Tick(voting bool, now time.Time) Probe {
	if voting && d.Watched == Leaderless && !d.Suspected {
		d.silence = Silence{Began: now}
	}
	probe := d.probe(now)
	d.judge(now)
	return probe
}

// Next returns when the timer is due, by limit at the latest.
func (d *Detector) Next(now, limit time.Time) time.Time {
	if !d.waiting() {
		return limit
	}
	if d.probing() {
		limit = instant.Min(limit, d.probeAt())
	}
	at, _ := deadline(d.silence, d.waits(now))
	return instant.Min(instant.Min(limit, at), now.Add(d.Timeout()/ticksPerTimeout))
}

// judge suspects the leader if the deadline has passed.
func (d *Detector) judge(now time.Time) {
	if at, cause := deadline(d.silence, d.waits(now)); d.waiting() && !now.Before(at) {
		d.Suspect(cause, now)
	}
}
