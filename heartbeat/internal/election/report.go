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

// A Report is another voter's word that it suspects the leader. The zero value never counts.
type Report struct {
	Term    uint64
	Rank    int
	Payload []byte

	held, expires time.Time
}

// Renew returns the report that takes the place of r, and counts from now for ttl.
//
// A repeat of a report that never arrived shows that the way between two followers was dark
// too. The network may then be to blame and not the leader, so the report is held until the
// leader's next heartbeat is due, and the host learns of it with the repeat after that.
// For a first report, pass a due time of now.
func (r Report) Renew(next Report, ttl time.Duration, beatDue, now time.Time) Report {
	next.held, next.expires = beatDue, now.Add(min(ttl, ReportLives*SlowReports))
	if beatDue.After(now) && now.Before(r.expires) {
		next.held = r.held
	}
	return next
}

// Counts reports whether it does.
func (r Report) Counts(now time.Time) bool { return !now.Before(r.held) && now.Before(r.expires) }

// A Reporter says when this node sends its own reports. The zero value owes none.
type Reporter struct {
	suspects bool
	repeat   bool // the present suspicion has been reported
	owes     bool // a withdrawal or a resignation
	next     time.Time
}

// Begin notes a suspicion, which is reported at once and then again and again.
func (r *Reporter) Begin() { *r = Reporter{suspects: true} }

// End notes that this node suspects nobody, and says so once. A report that was left to run
// out could make the next in line stand too.
func (r *Reporter) End() { *r = Reporter{owes: true} }

// Suspects reports whether a suspicion has begun, and not ended.
func (r *Reporter) Suspects() bool { return r.suspects }

// Next returns when a report is due, if any is.
func (r *Reporter) Next() (time.Time, bool) { return r.next, r.suspects || r.owes }

// Send notes that a report leaves, given the heartbeats' pace and whether the suspicion has lasted
// long. It returns how long the report holds, and whether it is a repeat.
func (r *Reporter) Send(pace time.Duration, long bool, now time.Time) (ttl time.Duration, repeat bool) {
	every := min(max(pace, fastestReports), promptReports)
	if long {
		every = SlowReports
	}
	repeat, r.repeat, r.owes, r.next = r.repeat, r.suspects, false, now.Add(every)
	return ReportLives * every, repeat
}
