package lease

import (
	"cmp"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

// A Voter is what one node owes. The zero value owes nothing.
type Voter struct {
	// A later term ends no promise, since its leader may be of a group that has been wiped.
	latest, former debt

	// While it asks to be let off, recent is the end of the promises made since.
	askedAt, recent time.Time

	forgotAt   time.Time
	assumedEnd time.Time // binds for every vote

	votes  int    // being cast
	voting uint64 // their highest term; no promise is made for an earlier one
}

// A Reign is one leader's time in office.
type Reign struct {
	Leader string
	// Run names the leader's process. It is 0 on the host's own channel, which does not say.
	Run  uint64
	Term uint64
}

func (r Reign) is(other Reign) bool {
	sameRun := r.Run == other.Run || r.Run == 0 || other.Run == 0
	return r.Leader == other.Leader && r.Term == other.Term && sameRun
}

// A debt is all that was promised to one reign.
type debt struct {
	to  Reign
	end time.Time
	// firm is the part that backs a lease, and so binds even in a transfer.
	firm   time.Time
	waived bool
}

// A Vote is a request that a node would like to grant, or its own candidacy.
type Vote struct {
	Term uint64
	// Transfer says that the candidate claims the leader's blessing.
	Transfer bool
}

// Assume binds the voter for d, to a leader and term unknown.
func (v *Voter) Assume(now time.Time, d time.Duration) {
	v.forgotAt, v.assumedEnd = now, instant.Max(v.assumedEnd, now.Add(d))
	v.askedAt = time.Time{}
}

// Vouch records that r held the lease at some time after since. What was
// forgotten before that can matter to no other leader, so it is owed to this one.
func (v *Voter) Vouch(r Reign, since, now time.Time) {
	if now.Before(v.assumedEnd) && !since.Before(v.forgotAt) && v.mayOwe(r, now) {
		v.turnTo(r, now)
		v.latest.extend(v.assumedEnd, v.assumedEnd)
		v.assumedEnd = time.Time{}
	}
}

// Promise binds the voter to r for d, and reports whether it could. A firm
// promise is one that a lease may rest on.
func (v *Voter) Promise(r Reign, firm bool, now time.Time, d time.Duration) bool {
	if v.voting > r.Term || !v.mayOwe(r, now) {
		return false
	}
	v.turnTo(r, now)
	end := now.Add(d)
	v.latest.end, v.recent = instant.Max(v.latest.end, end), instant.Max(v.recent, end)
	if firm && !v.latest.waived {
		v.latest.extend(end, end)
	}
	return true
}

func (d *debt) extend(end, firm time.Time) {
	d.end, d.firm = instant.Max(d.end, end), instant.Max(d.firm, firm)
}

// mayOwe is false while another leader is owed, whose term is no earlier.
func (v *Voter) mayOwe(r Reign, now time.Time) bool {
	return v.latest.to.is(r) || r.Term > v.latest.to.Term || !now.Before(v.latest.end)
}

// turnTo makes r the latest that is owed. Two former debts become one, which only time can end.
func (v *Voter) turnTo(r Reign, now time.Time) {
	switch {
	case v.latest.to.is(r):
		v.latest.to.Run = cmp.Or(v.latest.to.Run, r.Run)
		return
	case !now.Before(v.former.end):
		v.former = v.latest
	case now.Before(v.latest.end):
		v.former.to = Reign{}
		v.former.extend(v.latest.end, v.latest.firm)
	}
	v.latest, v.askedAt = debt{to: r}, time.Time{}
}

// Retract is called just after a promise of length d was made. It reports whether
// the answer should ask the leader to count on that promise alone, since an earlier
// one is much longer and would hold up a failover.
func (v *Voter) Retract(now time.Time, d time.Duration) bool {
	if v.latest.end.Sub(now) <= d+d/4 {
		v.askedAt = time.Time{}
		return false
	}
	if v.askedAt.IsZero() {
		v.askedAt, v.recent = now, now.Add(d)
	}
	return true
}

// Retracted records that r has agreed to such an answer, made at the given time.
func (v *Voter) Retracted(r Reign, asked time.Time) {
	d := &v.latest
	if d.to.is(r) && !v.askedAt.IsZero() && !asked.Before(v.askedAt) {
		d.end, d.firm, v.askedAt = instant.Min(d.end, v.recent), instant.Min(d.firm, v.recent), time.Time{}
	}
}

// Waive records that r claims no lease for the rest of its term.
func (v *Voter) Waive(r Reign, now time.Time) {
	if v.mayOwe(r, now) {
		v.turnTo(r, now)
	}
	for _, d := range []*debt{&v.latest, &v.former} {
		if d.to.is(r) {
			d.firm, d.waived = time.Time{}, true
		}
	}
}

// Release records that r has resigned.
func (v *Voter) Release(r Reign) {
	for _, d := range []*debt{&v.latest, &v.former} {
		if d.to.is(r) {
			*d = debt{to: d.to, waived: true}
		}
	}
}

// Bound returns until when the voter must not act on vote.
func (v *Voter) Bound(vote Vote) time.Time {
	return instant.Max(v.assumedEnd, instant.Max(v.latest.bound(vote), v.former.bound(vote)))
}

// bound makes no exception for the leader as a candidate, since a vote does not name its run.
func (d *debt) bound(vote Vote) time.Time {
	switch {
	case vote.Term <= d.to.Term:
		return time.Time{}
	case vote.Transfer:
		return d.firm
	default:
		return d.end
	}
}

// BeginVote stops promises for terms before the given one, until EndVote. By then
// the caller has entered that term, or has refused the vote.
func (v *Voter) BeginVote(term uint64) { v.votes, v.voting = v.votes+1, max(v.voting, term) }

// EndVote ends what BeginVote began.
func (v *Voter) EndVote() {
	v.votes--
	if v.votes == 0 {
		v.voting = 0
	}
}

// Until returns when the voter will owe nothing.
func (v *Voter) Until() time.Time {
	return instant.Max(v.assumedEnd, instant.Max(v.latest.end, v.former.end))
}
