package election

import (
	"math"
	"time"
)

const (
	// Last is the rank of a leader that has resigned its term, and the most that any rank can be.
	Last = 256
	// A turn is a round trip for the reports and one for the votes, and a slack for scheduling and a disk write.
	turnTrips, turnSlack = 2, 50 * time.Millisecond
	// A successor is on trial for as many round trips again, and for the slack of several disk writes.
	trialTrips, trialSlack = 4, 200 * time.Millisecond
	// A node that has had to hand over goes last for this many configured time-outs. That
	// leaves time for several others to lead, hang and be replaced.
	demotionTimeouts = 60

	// This many terms in a row may end young, and are each followed by another at once.
	freeFailures = 4
	firstBackoff = 100 * time.Millisecond
	// A leader has grown old after this many times the longest allowance, and at least leastAge.
	ageAllowances, leastAge = 2, 2 * time.Second
)

// Turn returns how long a voter needs to take over, given the longest round trip among the voters.
func Turn(farthest time.Duration) time.Duration { return turnTrips*farthest + turnSlack }

// Trial returns how long a successor that has begun its term may take to win it.
func Trial(farthest time.Duration) time.Duration { return trialTrips*farthest + trialSlack }

// A Place is a rank in the line, from 0, and the number of voters in the line that answer.
type Place struct{ Rank, Live int }

// A Voter is one node's own standing. The zero value is ready.
type Voter struct {
	Backoff
	// Place is the one that the leader has named. Its Live is 0 if none has.
	Place Place
	// Unfit says that this node could not serve as leader just now.
	Unfit bool

	failed  uint64    // the last term that this node had to hand over
	demoted time.Time // until when it goes last for that
}

// Failed notes that this node has had to hand over a term.
func (v *Voter) Failed(term uint64, timeout time.Duration, now time.Time) {
	v.failed, v.demoted = term, now.Add(demotionTimeouts*timeout)
}

// Demotion returns how many terms ago this node failed as leader, or 0 unless that was lately.
// Terms order such nodes with no common clock. An unfit node counts as one that has just failed.
func (v *Voter) Demotion(term uint64, now time.Time) int {
	switch {
	case v.Unfit:
		return 1
	case term <= v.failed || !now.Before(v.demoted):
		return 0
	}
	return int(min(term-v.failed, Last/2-1))
}

// Rank returns the rank that this node reports, given its place. A demoted node moves itself
// back, since a leader that fails at once draws up no line. The oldest failure goes first.
func (v *Voter) Rank(place Place, term uint64, now time.Time) int {
	if age := v.Demotion(term, now); age > 0 {
		return max(Last-age, place.Rank)
	}
	return place.Rank
}

// Priority returns the one that this node tells its leader, given the configured one.
func (v *Voter) Priority(configured int, term uint64, now time.Time) int64 {
	if age := v.Demotion(term, now); age > 0 {
		return math.MinInt64 + int64(age)
	}
	return int64(configured)
}

// Ahead returns for how many turns this node waits, given its place and the number of other members.
func (v *Voter) Ahead(place Place, others int, term uint64, now time.Time) int {
	turns := min(place.Rank, others)
	if v.Demotion(term, now) > 0 {
		turns += others
	}
	return turns
}

// A Backoff keeps a fault that every leader or successor meets from becoming a storm of elections.
type Backoff struct {
	began time.Time // the latest term
	young int       // terms in a row, up to that one, whose leader has not grown old
}

// Began notes a new term.
func (b *Backoff) Began(now time.Time) { b.began, b.young = now, b.young+1 }

// Alive notes that the term's leader is, given the longest allowance.
func (b *Backoff) Alive(allowance time.Duration, now time.Time) {
	if now.Sub(b.began) > max(ageAllowances*allowance, leastAge) {
		b.young = 0
	}
}

// Wait returns how long even the first in line holds back. It doubles with each term, up to limit.
func (b *Backoff) Wait(limit time.Duration) time.Duration {
	const mostDoublings = 20 // beyond any limit, and short of an overflow
	if b.young <= freeFailures {
		return 0
	}
	return min(firstBackoff<<min(b.young-freeFailures-1, mostDoublings), limit)
}
