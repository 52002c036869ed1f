// Package election says who stands next, and when. The leader draws up a [Line] of its voters.
// A voter that suspects the leader sends a report to the others, and each [Voter] gives
// one turn to everyone ahead of it. One [Backoff] slows that down while it cures nothing.
// The raft plugin takes ranks and turns from here, and weighs the voters' logs in succession.Machine.
//
// The package has no clock or socket, and its caller serializes the calls. Safety never rests on
// it: the host's protocol decides who wins.
package election

import (
	"cmp"
	"math"
	"slices"
	"time"
)

const (
	// A voter on the carrier waits longer for a leader that may be paused, so it counts as this much slower.
	carrierDetour = time.Second
	// A voter moves up only if it is quicker by its time divided by gainShare, and by leastGain.
	// So the order is seldom in flux when the leader fails.
	gainShare, leastGain = 16, 5 * time.Millisecond
)

// A Contender is a voter as its leader sees it.
type Contender struct {
	ID            string
	Live, Carried bool
	Priority      int64
	// Timeout is its Et, RTT its round trip to the leader, and Reach that to a quorum of the others.
	Timeout, RTT, Reach time.Duration
	// Latest is its last round trip to the leader, which shows a shorter path sooner than RTT does.
	Latest time.Duration
	Writes Writes
	// BetterSince is zero unless [Line.Weigh] finds that it would lead clearly better.
	BetterSince time.Time
}

// Fit reports whether the voter answers, and has not moved itself to the back of the line.
func (c Contender) Fit() bool { return c.Live && c.Priority > math.MinInt64+Last }

// takeover returns how soon the voter would lead: after the last heartbeat's way, Et, the
// reports' way, and a round trip for the votes.
func (c Contender) takeover() time.Duration {
	took := c.RTT/2 + c.Timeout + c.Reach/2 + c.Reach
	switch {
	case !c.Live:
		return time.Hour
	case c.Carried:
		return took + carrierDetour
	}
	return took
}

func byPriority(a, b Contender) int {
	if a.Live && b.Live {
		return cmp.Compare(b.Priority, a.Priority)
	}
	return 0
}

// A Line is the leader's voters, likeliest successor first. One node orders it, so that all agree.
type Line []Contender

// Draw orders the line by priority, and then by how soon each voter would take over. It
// returns how many of them answer.
func (l Line) Draw() (live int) {
	for i := range l {
		best := slices.MinFunc(l[i:], func(a, b Contender) int { return cmp.Or(byPriority(a, b), cmp.Compare(a.takeover(), b.takeover())) })
		if took := best.takeover(); byPriority(best, l[i]) < 0 || took+took/gainShare+leastGain < l[i].takeover() {
			copy(l[i+1:], l[i:slices.Index(l, best)])
			l[i] = best
		}
		if l[i].Live {
			live++
		}
	}
	return live
}
