package detector

import "time"

// A Phase says whom a node watches.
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
)

// waiting reports whether a deadline runs.
func (d *Detector) waiting() bool { return d.watched != Idle && !d.suspected }

// Suspected reports whether the leader is suspected, or the wait for one is over.
func (d *Detector) Suspected() bool { return d.suspected }

// Suspicion returns when the latest suspicion began, and why.
func (d *Detector) Suspicion() (since time.Time, cause Cause) { return d.since, d.cause }

// Watched returns the phase, which a suspicion does not change.
func (d *Detector) Watched() Phase { return d.watched }

// Gone reports whether the term's leader, this node or another, has resigned.
func (d *Detector) Gone() bool { return d.watched == Departed || d.watched == Abdicated }

// Heard returns when the leader was last heard, or else when the term began.
func (d *Detector) Heard() time.Time { return d.silence.began }

// Follow begins a term whose leader is known.
func (d *Detector) Follow(now time.Time) { d.enter(Following, now) }

// Rest begins a term in which there is nobody to watch.
func (d *Detector) Rest(now time.Time) { d.enter(Idle, now) }

// Elect begins a term that has no leader yet, and gives its candidate a trial.
func (d *Detector) Elect(trial time.Duration, now time.Time) {
	d.trial = trial
	d.enter(Leaderless, now)
}

// Vacancy says that this node has started and has found no leader, so there is no candidate to wait for.
func (d *Detector) Vacancy(now time.Time) {
	d.Elect(d.configured, now)
	d.silence.note(vacant)
	d.judge(now)
}

// Farewell says that the leader has resigned. With handover it asks to be replaced at once.
func (d *Detector) Farewell(handover bool, now time.Time) {
	if d.watched == Following {
		d.noteFarewell(handover, now)
		d.silence, d.watched, d.suspected = silence{began: now, evidence: resigned}, Departed, false
		if d.unsupported {
			d.silence.evidence = steppedDown
		}
	}
	if handover && d.watched == Departed {
		d.suspect(d.silence.cause(), now)
	}
}

// Abdicate says that this node has resigned. It suspects itself, so that it reports: with handover
// at once, and else unless a leader appears within trial.
func (d *Detector) Abdicate(handover bool, trial time.Duration, now time.Time) {
	d.enter(Abdicated, now)
	d.trial = trial
	if handover {
		d.suspect(Resigned, now)
	}
}

func (d *Detector) enter(phase Phase, now time.Time) {
	d.noteTerm(now)
	if d.suspected && d.watched == Following && d.run != 0 {
		d.replaced = d.silence
	}
	d.silence, d.watched, d.suspected = silence{began: now}, phase, false
	d.path = path{tuner: d.tuner, configured: d.configured, beatAt: now}
	d.Forget(now)
}

func (d *Detector) suspect(cause Cause, now time.Time) {
	if !d.suspected {
		d.suspected, d.since, d.cause = true, now, cause
		d.silence.suspected, d.silence.untuned = true, !d.Sharp()
	}
}
