package detector

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

// deadline returns when a silence becomes a suspicion, and why.
func deadline(s Silence, w waits) (time.Time, Cause) {
	from := s.Began.Add(s.excused)
	switch s.evidence {
	case refused:
		return s.Began, Refused
	case vacant:
		return s.Began, Vacant
	case restarted: // the new run may be a clone, so the old one keeps Et in which to speak
		return from.Add(w.timeout), Refused
	case resigned:
		return from.Add(w.timeout), Resigned
	case steppedDown:
		return from.Add(w.timeout), Silent
	case accepted:
		return from.Add(w.pause), Paused
	}
	// The kernel has said nothing so far. Its answer is waited for only as long as it could matter.
	return instant.Max(from.Add(w.freeze), instant.Min(w.answerDue, from.Add(w.pause))), Silent
}

// A Cause says why a leader is suspected.
// Its values are those of the heartbeat package's.
type Cause string

// The process is gone; it is paused; nothing answers; the leader has handed over; or there never was one.
const (
	Refused  Cause = "refused"
	Paused   Cause = "paused"
	Silent   Cause = "silent"
	Resigned Cause = "resigned"
	Vacant   Cause = "vacant"
)

// evidence is what is known of a silent leader. A later kind outweighs an earlier one.
type evidence uint8

const (
	nothing     evidence = iota
	accepted             // its kernel has accepted a probe
	restarted            // a new run of it has been heard
	refused              // its kernel has refused a probe
	steppedDown          // it has given up the term, since no quorum answered it
	resigned             // it has given up the term of its own accord
	vacant               // this node has found none since it started
)

// A Silence is the time from one sign of life to the next. Its exported fields explain an outage.
type Silence struct {
	Began, Ended time.Time
	// Suspected says that it has led to a suspicion, and Untuned that the configured time-out applied to it.
	Suspected, Untuned bool
	// HandedOver says that it began with a leader's wish to be replaced, and CutOff with the farewell of one that had lost its lease.
	HandedOver, CutOff bool

	run      uint64 // of the leader, or 0 if no heartbeat has named it
	evidence evidence

	// excused is this node's own lost time.
	excused time.Duration
	excuses int

	probed, nextProbe time.Time     // the first probe, and the next
	accepted, refused time.Time     // the kernel's answers
	handshake         time.Duration // of the probe that was accepted
}

func (s *Silence) note(e evidence) { s.evidence = max(s.evidence, e) }

// Cause also counts a probe's answer that came after the suspicion.
func (s *Silence) Cause() Cause {
	_, cause := deadline(*s, waits{})
	return cause
}

func (s *Silence) length() time.Duration { return s.Ended.Sub(s.Began) }

const (
	// TimerSlack is how late timers fire on a healthy machine.
	TimerSlack = 2 * time.Millisecond
	// The timer runs this often in Et, so that a stall of this node's that could pass for the leader's shows.
	ticksPerTimeout = 2
	// A node that wakes is excused this many times its lateness, since its stall began before the timer was due.
	wakingFactor = 2
	// One silence is excused at most this often, or a node that is always late would never suspect anyone.
	maxExcuses = 3
)

// Overslept says that this node has not run for a time. Heartbeats may be waiting in its socket, or
// the leader may be waking beside it. So the time is taken off the silence, which may end a suspicion.
func (d *Detector) Overslept(late time.Duration, now time.Time) {
	d.remember(pauses, late, late >= longOwnStall, false, now) // servers are alike, so the leader may be next
	d.slept += late
	s, awaitsAnother := &d.silence, d.Watched == Following || d.Watched == Leaderless
	if !awaitsAnother || s.excuses == maxExcuses {
		return
	}
	s.excuses, s.excused = s.excuses+1, min(s.excused+wakingFactor*late, now.Sub(s.Began))
	if at, _ := deadline(*s, d.waits(now)); now.Before(at) {
		d.Suspected = false
	}
}
