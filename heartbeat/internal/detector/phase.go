package detector

import "time"

// A Phase says whom a node watches. docs/design.md has the diagram.
type Phase uint8

const (
	// Idle watches nobody: this node has just started, or it leads.
	Idle Phase = iota
	// Following watches the term's leader.
	Following
	// Leaderless waits for somebody to win the term.
	Leaderless
	// Departed waits for another leader, since the term's has resigned.
	Departed
	// Abdicated does the same, since this node has.
	Abdicated
	// Suspected interrupts any of the last four, and goes back to it if the suspicion ends.
	Suspected
)

// watches reports whether a deadline runs.
func (p Phase) watches() bool { return p != Idle && p != Suspected }

// Suspected reports whether the leader is suspected, or the wait for one is over.
func (d *Detector) Suspected() bool { return d.phase == Suspected }

// Suspicion returns when the latest suspicion began, and why.
func (d *Detector) Suspicion() (since time.Time, cause Cause) { return d.since, d.cause }

// Watched returns the phase, or the one that a suspicion has interrupted.
func (d *Detector) Watched() Phase { return d.watched }

// Gone reports whether the term's leader, this node or another, has resigned.
func (d *Detector) Gone() bool { return d.watched == Departed || d.watched == Abdicated }

// Heard returns when the leader was last heard, or else when the term began.
func (d *Detector) Heard() time.Time { return d.silence.began }

// Follow begins a term whose leader is known.
func (d *Detector) Follow(now time.Time) Decision { return d.enter(Following, now) }

// Rest begins a term in which there is nobody to watch.
func (d *Detector) Rest(now time.Time) Decision { return d.enter(Idle, now) }

// Elect begins a term that has no leader yet, and gives its candidate a trial.
func (d *Detector) Elect(trial time.Duration, now time.Time) Decision {
	d.trial = trial
	return d.enter(Leaderless, now)
}

// Vacancy says that this node has started and has found no leader, so there is no candidate to wait for.
func (d *Detector) Vacancy(now time.Time) Decision {
	decision := d.Elect(d.configured, now)
	d.silence.note(vacant)
	decision.To = d.judge(now).To
	return decision
}

// Farewell says that the leader has resigned. With handover it asks to be replaced at once.
func (d *Detector) Farewell(handover bool, now time.Time) Decision {
	from := d.phase
	if d.watched == Following {
		d.noteFarewell(handover, now)
		d.silence, d.watched, d.phase = silence{began: now, evidence: resigned}, Departed, Departed
		if d.unsupported {
			d.silence.evidence = steppedDown
		}
	}
	if _, cause := deadline(d.silence, waits{}); handover && d.watched == Departed {
		d.suspect(cause, now)
	}
	return Decision{From: from, To: d.phase}
}

// Abdicate says that this node has resigned. It suspects itself, so that it reports: with handover
// at once, and else unless a leader appears within trial.
func (d *Detector) Abdicate(handover bool, trial time.Duration, now time.Time) Decision {
	decision := d.enter(Abdicated, now)
	if d.trial = trial; handover {
		decision.To = d.suspect(Resigned, now).To
	}
	return decision
}

func (d *Detector) enter(phase Phase, now time.Time) Decision {
	d.noteTerm(now)
	if d.phase == Suspected && d.watched == Following && d.run != 0 {
		d.replaced = d.silence
	}
	d.silence, d.watched = silence{began: now}, phase
	d.path = path{tuner: d.tuner, configured: d.configured, beatAt: now}
	d.Forget(now)
	return d.move(phase)
}

func (d *Detector) suspect(cause Cause, now time.Time) Decision {
	if d.phase != Suspected {
		d.since, d.cause = now, cause
		d.silence.suspected, d.silence.untuned = true, !d.Sharp()
	}
	return d.move(Suspected)
}

func (d *Detector) move(to Phase) Decision {
	from := d.phase
	d.phase = to
	return Decision{From: from, To: to}
}
