package detector

import "time"

const (
	// A stall of this node's own is recalled from this length on. No shorter one costs a leader its term.
	leastOwnStall = 25 * time.Millisecond
	// For this long it is not displaced by a shorter one.
	ownStallKept = time.Second
)

// A Past is what is kept to explain an outage. No decision rests on it.
type Past struct {
	// The latest silence that led to a suspicion, was explained by a probe, or lasted until the next term.
	lapse silence
	// Contact is when the last leader that was lost was last heard. HandedOver says that it
	// asked to be replaced, and CutOff that it had lost its lease.
	Contact            time.Time
	HandedOver, CutOff bool
	// Entered is when the present term or leader began, and Elected says that the node saw the election.
	Entered time.Time
	Elected bool
	// The latest stall of this node's own.
	Slept, Woke time.Time
}

// A Lapse is a silence as the heartbeat package shows it.
type Lapse struct {
	Began, Ended       time.Time
	Cause              Cause
	Suspected, Untuned bool
}

// Recollect returns what is known of the last leader that the node has lost, or is losing.
// trusts says that it has a leader just now, which it has not suspected since that was last heard.
func (d *Detector) Recollect() (p Past, lapse Lapse, trusts bool) {
	p, following := d.past, d.watched == Following
	if following && d.silence.suspected {
		p.lapse = d.silence
		p.lost(d.silence.began, false, false)
	}
	s := p.lapse
	return p, Lapse{s.began, s.ended, s.cause(), s.suspected, s.untuned}, following && !d.silence.suspected
}

func (p *Past) lost(contact time.Time, handedOver, cutOff bool) {
	p.Contact, p.HandedOver, p.CutOff = contact, handedOver, cutOff
}

// endSilence keeps the leader's silence if it may explain an outage. final says that its term is over.
func (d *Detector) endSilence(final bool, now time.Time) {
	if d.watched != Following {
		return
	}
	s, overdue := d.silence, overdueBeats*d.interval
	s.ended = now
	if !d.Sharp() {
		overdue = d.configured / overdueShare
	}
	if !s.suspected {
		s.untuned = !d.Sharp()
	}
	endedTheTerm := final && s.length() > overdue
	if s.suspected || s.evidence != nothing || endedTheTerm {
		d.past.lapse = s
	}
}

func (d *Detector) noteFarewell(handover bool, now time.Time) {
	d.endSilence(false, now)
	d.past.lost(now, handover && !d.unsupported, d.unsupported)
}

// noteTerm comes before each change of term or leader.
func (d *Detector) noteTerm(now time.Time) {
	d.endSilence(true, now)
	if d.watched == Following {
		d.past.lost(d.silence.began, false, false)
	}
	d.past.Entered, d.past.Elected = now, d.watched == Leaderless
}

func (p *Past) overslept(late time.Duration, now time.Time) {
	switch slept := now.Add(-late); {
	case late < leastOwnStall:
	case slept.Sub(p.Woke) < leastOwnStall: // the node has hardly run in between
		p.Woke = now
	case late > p.Woke.Sub(p.Slept) || now.Sub(p.Woke) > ownStallKept:
		p.Slept, p.Woke = slept, now
	}
}
