package detector

import "time"

// A Phase says whom a node watches. docs/design.md has the diagram.
type Phase uint8

const (
	// Leaderless watches nobody: the term has no leader that is known, or this node leads it.
	Leaderless Phase = iota
	// Following watches the term's leader.
	Following
	// Electing watches a successor, which has begun the term and has yet to win it.
	Electing
	// Departed waits for another leader, since the term's has resigned.
	Departed
	// Abdicated watches nobody, since this node has resigned the term.
	Abdicated
	// Suspected interrupts any of the last four, and goes back to it if the suspicion ends.
	Suspected
)

// watches reports whether a deadline runs.
func (p Phase) watches() bool { return p == Following || p == Electing || p == Departed }

// A late word of the leader's ends a suspicion, but not an election that the suspicion has set off.
// A term that begins within this share of the configured time-out is taken for such a one.
const contestedShare = 2

// Suspected reports whether the leader, or a successor that has yet to win, is suspected.
func (d *Detector) Suspected() bool { return d.phase == Suspected }

// Suspicion returns when the latest suspicion began, and why.
func (d *Detector) Suspicion() (since time.Time, cause Cause) { return d.since, d.cause }

// Watched returns the phase, or the one that a suspicion has interrupted.
func (d *Detector) Watched() Phase { return d.watched }

// Gone reports whether the term's leader, this node or another, has resigned.
func (d *Detector) Gone() bool { return d.watched == Departed || d.watched == Abdicated }

// Heard returns when the leader was last heard, or else when the term began.
func (d *Detector) Heard() time.Time { return d.silence.began }

// Contested reports whether a term that began now would be a successor's.
func (d *Detector) Contested(now time.Time) bool {
	return d.phase == Suspected || d.phase == Electing || now.Sub(d.since) < d.configured/contestedShare
}

// Follow begins a term whose leader is known.
func (d *Detector) Follow(now time.Time) Decision { return d.enter(Following, now) }

// Vacate begins a term in which there is nobody to watch.
func (d *Detector) Vacate(now time.Time) Decision { return d.enter(Leaderless, now) }

// Elect begins a successor's term. The successor is suspected unless it wins within trial.
func (d *Detector) Elect(trial time.Duration, now time.Time) Decision {
	d.trial = trial
	return d.enter(Electing, now)
}

// Voted gives a successor its trial afresh. The target of a transfer sends no reports, so only
// the host can tell that it has failed.
func (d *Detector) Voted(transfer bool, now time.Time) Decision {
	switch {
	case d.watched != Electing:
		return d.move(d.phase)
	case transfer:
		return d.Vacate(now)
	}
	return d.Elect(d.trial, now)
}

// Farewell says that the leader has resigned. With handover it asks to be replaced at once.
func (d *Detector) Farewell(handover bool, now time.Time) Decision {
	from := d.phase
	if d.watched == Following {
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

// Abdicate says that this node has resigned. With handover it suspects itself, so that it reports.
func (d *Detector) Abdicate(handover bool, now time.Time) Decision {
	decision := d.enter(Abdicated, now)
	if handover {
		decision.To = d.suspect(Resigned, now).To
	}
	return decision
}

func (d *Detector) enter(phase Phase, now time.Time) Decision {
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
	}
	return d.move(Suspected)
}

func (d *Detector) move(to Phase) Decision {
	from := d.phase
	d.phase = to
	return Decision{From: from, To: to}
}
