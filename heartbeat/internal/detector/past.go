package detector

import "time"

// Recollect returns the silence with which the node has lost, or is losing, its last leader, and the latest
// lapse. trusts says that it has a leader just now, which it has not suspected since that was last heard.
func (d *Detector) Recollect() (lost, lapse Silence, trusts bool) {
	switch {
	case d.Watched == Departed:
		return d.silence, d.lapse, false
	case d.Watched == Following && d.silence.Suspected:
		return d.silence, d.silence, false
	}
	return d.lost, d.lapse, d.Watched == Following
}

// endSilence keeps the leader's silence as a lapse if it may explain an outage. final says that its term is over.
func (d *Detector) endSilence(final bool, now time.Time) {
	s, overdue := &d.silence, overdueBeats*d.Last.Interval
	s.Ended = now
	if !d.Sharp() {
		overdue = d.configured / overdueShare
	}
	if !s.Suspected {
		s.Untuned = !d.Sharp()
	}
	endedTheTerm := final && s.length() > overdue
	if s.Suspected || s.evidence != nothing || endedTheTerm {
		d.lapse = *s
	}
}
