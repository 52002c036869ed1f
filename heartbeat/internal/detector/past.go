package detector

import "time"

const (
	// A stall of this node's own is recalled from this length on. No shorter one costs a leader its term.
	leastOwnStall = 25 * time.Millisecond
	// For this long it is not displaced by a shorter one.
	ownStallKept = time.Second
)

// A Parting says how a leader has left its term.
type Parting uint8

// It has not asked to be replaced; it has; or it had lost its lease.
const (
	Unannounced Parting = iota
	HandedOver
	SteppedDown
)

// past is what is kept to explain an outage. No decision rests on it.
type past struct {
	lapse       silence
	contact     time.Time
	parting     Parting
	entered     time.Time
	elected     bool
	slept, woke time.Time
}

// A Recollection is what a detector knows of the last leader that it has lost, or is losing.
type Recollection struct {
	// Lost says that the node has no leader to trust just now. If it has one, that is so
	// since Entered, and Elected says that the node saw the election.
	Lost, Elected bool
	Entered       time.Time
	// Contact is when the lost leader was last heard, and Parting how it left.
	Contact time.Time
	Parting Parting
	// The latest silence that led to a suspicion, was explained by a probe, or lasted until the next term.
	// Ended is zero while it lasts. Untuned says that only the configured time-out applied.
	Began, Ended       time.Time
	Cause              Cause
	Suspected, Untuned bool
	// The latest stall of this node's own.
	Slept, Woke time.Time
}

// Recollect returns the detector's recollection.
func (d *Detector) Recollect() Recollection {
	p := d.past
	lost := d.watched != Following || d.silence.suspected
	if d.watched == Following && lost {
		p.lapse, p.contact, p.parting = d.silence, d.silence.began, Unannounced
	}
	_, cause := deadline(p.lapse, waits{}) // a probe's answer may have come after the suspicion
	return Recollection{
		Lost: lost, Elected: p.elected, Entered: p.entered, Contact: p.contact, Parting: p.parting,
		Began: p.lapse.began, Ended: p.lapse.ended, Cause: cause, Suspected: p.lapse.suspected, Untuned: p.lapse.untuned,
		Slept: p.slept, Woke: p.woke,
	}
}

// endSilence keeps the leader's silence if it may explain an outage. final says that its term is over.
func (d *Detector) endSilence(final bool, now time.Time) {
	if d.watched != Following {
		return
	}
	s, overdue := d.silence, overdueBeats*d.interval
	if s.ended = now; !d.Sharp() {
		overdue = d.configured / overdueShare
	}
	if !s.suspected {
		s.untuned = !d.Sharp()
	}
	if s.suspected || s.evidence != nothing || final && s.length() > overdue {
		d.past.lapse = s
	}
}

func (d *Detector) noteFarewell(handover bool, now time.Time) {
	d.endSilence(false, now)
	switch d.past.contact = now; {
	case d.unsupported:
		d.past.parting = SteppedDown
	case handover:
		d.past.parting = HandedOver
	default:
		d.past.parting = Unannounced
	}
}

// noteTerm comes before each change of term or leader.
func (d *Detector) noteTerm(now time.Time) {
	if d.endSilence(true, now); d.watched == Following {
		d.past.contact, d.past.parting = d.silence.began, Unannounced
	}
	d.past.entered, d.past.elected = now, d.watched == Leaderless
}

func (p *past) overslept(late time.Duration, now time.Time) {
	switch slept := now.Add(-late); {
	case late < leastOwnStall:
	case slept.Sub(p.woke) < leastOwnStall: // the node has hardly run in between
		p.woke = now
	case late > p.woke.Sub(p.slept) || now.Sub(p.woke) > ownStallKept:
		p.slept, p.woke = slept, now
	}
}
