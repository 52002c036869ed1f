package election

import (
	"cmp"
	"slices"
	"time"
)

const (
	// A voter is clearly quicker if it takes the other's time divided by clearFactor, and clearGain less.
	clearFactor, clearGain = 2, 10 * time.Millisecond
	// A disk is nearly as quick as another if it takes at most this share of the other's time, or nearGain more.
	// The gap to clearly slower keeps a leader with a high priority and a slow disk from coming and going.
	nearPercent, nearGain = 150, 5 * time.Millisecond
	// The quickest write of each span counts, since the others have waited in some queue.
	writeSpan, writeSpans = 200 * time.Millisecond, 3
)

// Writes is how long a voter's disk has taken in the last few spans that had a write.
type Writes struct {
	spans [writeSpans]time.Duration // newest first; 0 if there has been none
	known int                       // how many of the spans there have been
	began time.Time
}

// Add notes a write.
func (w *Writes) Add(took time.Duration, now time.Time) {
	took = max(took, 0)
	if now.Sub(w.began) < writeSpan {
		w.spans[0] = min(w.spans[0], took)
		return
	}
	copy(w.spans[1:], w.spans[:])
	w.spans[0], w.known, w.began = took, min(w.known+1, writeSpans), now
}

// The leader is judged at its best and a rival at its worst, so that doubt changes nothing.
func (w Writes) best() time.Duration  { return slices.Min(w.spans[:]) }
func (w Writes) worst() time.Duration { return slices.Max(w.spans[:]) }

// usual returns the median span, so that disks which are alike compare as equal after any number of writes.
func (w Writes) usual() time.Duration {
	slices.Sort(w.spans[:w.known])
	return w.spans[w.known/2]
}

func clearlyQuicker(a, b time.Duration) bool { return clearFactor*a <= b && a+clearGain <= b }

// Weigh notes since when each voter would lead clearly better than the leader does. Priority
// outweighs distance, and only a slow disk outweighs priority.
func (l Line) Weigh(leader Contender, quorum int, now time.Time) {
	present := leader.Writes.best() + l.awaited(quorum, func(c Contender) time.Duration {
		return min(c.RTT, cmp.Or(c.Latest, c.RTT)) + c.Writes.best()
	})
	for i, c := range l {
		better := clearlyQuicker(l.commitUnder(c, leader, quorum), present)
		switch {
		case c.Priority > leader.Priority:
			own := leader.Writes.usual()
			better = c.Writes.usual() <= max(own*nearPercent/100, own+nearGain)
		case c.Priority < leader.Priority:
			// The disk alone must make the difference, or the lead could go round by distance and return by priority.
			better = better && clearlyQuicker(present-leader.Writes.best()+c.Writes.worst(), present)
		}
		if !better || !c.Fit() {
			l[i].BetterSince = time.Time{}
		} else if c.BetterSince.IsZero() {
			l[i].BetterSince = now
		}
	}
}

// commitUnder returns the longest that a commit would take if c led. The leader knows two ways from
// c to a quorum: the one that c has measured, and the one by way of the leader.
func (l Line) commitUnder(c, leader Contender, quorum int) time.Duration {
	var slowest time.Duration
	for _, other := range l {
		if other.Live && other.ID != c.ID {
			slowest = max(slowest, other.Writes.worst())
		}
	}
	// given returns how long c would wait for a quorum, given its round trip to each other follower.
	given := func(rtt func(Contender) time.Duration) time.Duration {
		return l.awaited(quorum, func(other Contender) time.Duration {
			if other.ID == c.ID { // the two would change places
				return c.RTT + leader.Writes.worst()
			}
			return rtt(other) + other.Writes.worst()
		})
	}
	byLeader := given(func(other Contender) time.Duration { return c.RTT + other.RTT })
	// The quorum that c has measured may need the leader's disk, if the others are absent or far from both.
	atLeast := given(func(other Contender) time.Duration { return (c.RTT - other.RTT).Abs() })
	return c.Writes.worst() + max(min(c.Reach+slowest, byLeader), atLeast)
}

// awaited returns how long a leader waits until enough voters have answered to make a quorum with it, or 0 if too few do.
func (l Line) awaited(quorum int, takes func(Contender) time.Duration) time.Duration {
	var times []time.Duration
	for _, c := range l {
		if c.Live {
			times = append(times, takes(c))
		}
	}
	slices.Sort(times)
	if quorum < 2 || len(times) < quorum-1 {
		return 0
	}
	return times[quorum-2]
}
