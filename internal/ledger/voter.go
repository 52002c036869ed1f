package ledger

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

// A Voter is what one node owes. The zero value owes nothing.
type Voter struct {
	// The latest leader that was promised anything. It replaces an earlier one: a
	// quorum has left that one's term, so its lease cannot come back.
	leader string
	term   uint64
	end    time.Time
	// firm is the part that backs a lease, and so binds even in a transfer.
	firm   time.Time
	waiver uint64 // the term whose leader has waived its lease

	// While it asks to be let off, recent is the end of the promises made since.
	askedAt, recent time.Time

	forgotAt   time.Time
	assumedEnd time.Time // binds for every vote

	votes  int    // being cast
	voting uint64 // their highest term; no promise is made for an earlier one
}

// A Vote is a request that a node would like to grant, or its own candidacy.
type Vote struct {
	Candidate string
	Term      uint64
	// Transfer says that the candidate claims the leader's blessing.
	Transfer bool
}

// Forget binds the voter by the longest promise that it may have made before now.
func (v *Voter) Forget(now time.Time, timeout time.Duration) { v.Assume(now, Limit(timeout)) }

// Assume binds the voter for d, to a leader and term unknown.
func (v *Voter) Assume(now time.Time, d time.Duration) {
	v.forgotAt, v.assumedEnd = now, instant.Max(v.assumedEnd, now.Add(d))
	v.askedAt = time.Time{}
}

// Vouch records that leader held the lease of term at some time after since. What
// was forgotten before that can matter to no other, so it is owed to this one.
func (v *Voter) Vouch(leader string, term uint64, since, now time.Time) {
	if now.Before(v.assumedEnd) && !since.Before(v.forgotAt) && v.turnTo(leader, term, now) {
		v.end, v.firm = instant.Max(v.end, v.assumedEnd), instant.Max(v.firm, v.assumedEnd)
		v.assumedEnd = time.Time{}
	}
}

// Promise binds the voter to leader for d, and reports whether it could. A firm
// promise is one that a lease may rest on.
func (v *Voter) Promise(leader string, term uint64, firm bool, now time.Time, d time.Duration) bool {
	if v.voting > term || !v.turnTo(leader, term, now) {
		return false
	}
	v.end, v.recent = instant.Max(v.end, now.Add(d)), instant.Max(v.recent, now.Add(d))
	if firm && v.waiver != term {
		v.firm = instant.Max(v.firm, now.Add(d))
	}
	return true
}

// turnTo makes leader the one that is owed, unless a later one still is.
func (v *Voter) turnTo(leader string, term uint64, now time.Time) bool {
	switch {
	case term == v.term && leader == v.leader:
	case term > v.term || !now.Before(v.end):
		v.leader, v.term, v.end, v.firm, v.askedAt = leader, term, time.Time{}, time.Time{}, time.Time{}
	default:
		return false
	}
	return true
}

// Retract is called just after a promise of length d was made. It reports whether
// the answer should ask the leader to count on that promise alone, since an earlier
// one is much longer and would hold up a failover.
func (v *Voter) Retract(now time.Time, d time.Duration) bool {
	if v.end.Sub(now) <= d+d/4 {
		v.askedAt = time.Time{}
		return false
	}
	if v.askedAt.IsZero() {
		v.askedAt, v.recent = now, now.Add(d)
	}
	return true
}

// Retracted records that leader has agreed to such an answer, made at the given time.
func (v *Voter) Retracted(leader string, term uint64, asked time.Time) {
	if leader == v.leader && term == v.term && !v.askedAt.IsZero() && !asked.Before(v.askedAt) {
		v.end, v.firm, v.askedAt = instant.Min(v.end, v.recent), instant.Min(v.firm, v.recent), time.Time{}
	}
}

// Waive records that the leader of term claims no lease for the rest of it.
func (v *Voter) Waive(term uint64) {
	if term >= v.term {
		v.waiver, v.firm = term, time.Time{}
	}
}

// Claim records that the leader of term has not waived its lease. A waiver for
// that term is then from a group that has since been made anew.
func (v *Voter) Claim(term uint64) {
	if v.waiver == term {
		v.waiver = 0
	}
}

// Release records that the leader of term has resigned.
func (v *Voter) Release(term uint64) {
	if term >= v.term {
		v.end = time.Time{}
		v.Waive(term)
	}
}

// Bound returns until when the voter must not act on vote.
func (v *Voter) Bound(vote Vote) time.Time {
	switch {
	case vote.Term <= v.term || vote.Candidate == v.leader && v.leader != "":
		return v.assumedEnd
	case vote.Transfer:
		return instant.Max(v.assumedEnd, v.firm)
	default:
		return instant.Max(v.assumedEnd, v.end)
	}
}

// BeginVote stops promises for terms before the given one, until EndVote. By then
// the caller has entered that term, or has refused the vote.
func (v *Voter) BeginVote(term uint64) { v.votes, v.voting = v.votes+1, max(v.voting, term) }

// EndVote ends what BeginVote began.
func (v *Voter) EndVote() {
	if v.votes--; v.votes == 0 {
		v.voting = 0
	}
}

// Voting reports whether a vote is being cast.
func (v *Voter) Voting() bool { return v.votes > 0 }

// Until returns when the voter will owe nothing.
func (v *Voter) Until() time.Time { return instant.Max(v.assumedEnd, v.end) }
