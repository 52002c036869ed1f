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
func (d *Detector) waiting() bool { return d.Watched != Idle && !d.Suspected }

// Gone reports whether the term's leader, this node or another, has resigned.
func (d *Detector) Gone() bool { return d.Watched == Departed || d.Watched == Abdicated }

// Heard returns when the leader was last heard, or else when the term began.
func (d *Detector) Heard() time.Time { return d.silence.Began }

// Vacancy says that this node has started and has found no leader, so there is no candidate to wait for.
func (d *Detector) Vacancy(now time.Time) {
	d.Enter(Leaderless, d.configured, now)
	d.silence.note(vacant)
	d.judge(now)
}

// Farewell says that the leader has resigned. With handover it asks to be replaced at once.
func (d *Detector) Farewell(handover bool, now time.Time) {
	if d.Watched == Following {
		d.endSilence(false, now)
		d.Watched, d.Suspected = Departed, false
		cutOff := d.leased && !d.Last.Leased && !d.Last.Waived
		d.silence = Silence{Began: now, evidence: resigned, HandedOver: handover && !cutOff, CutOff: cutOff}
		if cutOff {
			d.silence.evidence = steppedDown
		}
	}
	if handover && d.Watched == Departed {
		d.Suspect(d.silence.Cause(), now)
	}
}

// Enter begins a term, or the watch of its leader. While it has no leader, the wait is trial.
func (d *Detector) Enter(phase Phase, trial time.Duration, now time.Time) {
	if d.Watched == Following {
		d.endSilence(true, now)
	}
	if d.Watched == Following || d.Watched == Departed {
		d.lost = d.silence
	}
	if d.Watched == Following && !d.Suspected {
		d.lost.run = 0 // its silence has not cost it the term
	}
	d.silence, d.Watched, d.Suspected, d.trial = Silence{Began: now}, phase, false, trial
	d.path = path{tuner: d.tuner, configured: d.configured, beatAt: now}
	d.Forget(now)
}

// Suspect ends the wait. A leader that hands over suspects itself, so that it reports.
func (d *Detector) Suspect(cause Cause, now time.Time) {
	if !d.Suspected {
		d.Suspected, d.Since, d.Cause = true, now, cause
		d.silence.Suspected, d.silence.Untuned = true, !d.Sharp()
	}
}
