package election

import "time"

const (
	// Reports are repeated at the heartbeats' pace within these bounds.
	fastestReports, promptReports = 10 * time.Millisecond, 25 * time.Millisecond
	// SlowReports is their pace once the suspicion has lasted the configured time-out, and on the carrier.
	SlowReports = 100 * time.Millisecond
	// ReportLives is how many of its repeats a report outlives, since any of them may be lost.
	ReportLives = 4
)

// A Validity is the time in which another voter's report counts. The zero value is never.
type Validity struct{ from, until time.Time }

// Renew notes a report, which counts for ttl.
//
// A repeat of a report that never arrived shows that the way between two followers was dark
// too. The network may then be to blame and not the leader, so the report is held for as long as the
// leader's next heartbeat may take, and the host learns of it with the repeat after that.
// For a first report, hold is 0.
func (v *Validity) Renew(ttl, hold time.Duration, now time.Time) {
	if hold == 0 || !now.Before(v.until) {
		v.from = now.Add(hold)
	}
	v.until = now.Add(min(ttl, ReportLives*SlowReports))
}

// Counts reports whether the report does.
func (v Validity) Counts(now time.Time) bool { return !now.Before(v.from) && now.Before(v.until) }

// A Reporter says when this node sends its own reports. Each change of its suspicion takes a new one.
// A suspicion is reported at once, and then again and again. Its end is told once, since a report
// that was left to run out could make the next in line stand too.
type Reporter struct {
	Suspects bool
	// Due says that a report is, at Next.
	Due    bool
	Next   time.Time
	repeat bool // the present suspicion has been reported
}

// Send notes that a report leaves, given the heartbeats' pace and whether the suspicion has lasted
// long. It returns how long the report holds, and whether it is a repeat.
func (r *Reporter) Send(pace time.Duration, long bool, now time.Time) (ttl time.Duration, repeat bool) {
	every := min(max(pace, fastestReports), promptReports)
	if long {
		every = SlowReports
	}
	repeat, r.repeat, r.Due, r.Next = r.repeat, r.Suspects, r.Suspects, now.Add(every)
	return ReportLives * every, repeat
}
