// Package pace spaces a follower's questions for a read index. It only advises package reads: a fault here costs time.
package pace

import "time"

const (
	// MaxFlights is as many connections as most hosts pool. Flights are spread over a round
	// trip, so a caller waits for at most a third of one before its question leaves.
	MaxFlights = 3
	// leastSpacing is how long callers gather while an earlier flight is out.
	leastSpacing = time.Millisecond
	// The back-off doubles with each failure, within these bounds.
	shortestPause, longestPause = 10 * time.Millisecond, 250 * time.Millisecond
	// declinedFor is how long a leader that hands out no index is left alone.
	declinedFor = 5 * time.Second
)

// A Pace says when the next question may leave for one leader. It is told the time.
type Pace struct {
	flying   int
	lastLeft time.Time
	took     time.Duration // the last flight that succeeded

	pause         time.Duration
	pausedUntil   time.Time
	declinedUntil time.Time
}

// Next returns when a flight may leave, or false if one must land first.
func (p *Pace) Next() (time.Time, bool) {
	at := p.pausedUntil
	if spaced := p.lastLeft.Add(max(p.took/MaxFlights, leastSpacing)); p.flying > 0 && spaced.After(at) {
		at = spaced
	}
	return at, p.flying < MaxFlights
}

// Leave notes that a flight has left.
func (p *Pace) Leave(now time.Time) {
	p.flying++
	p.lastLeft = now
}

// Land notes its end, and whether the leader has declined to hand out any index.
func (p *Pace) Land(left, now time.Time, err error, declined bool) {
	p.flying--
	switch {
	case err == nil:
		p.took, p.pause, p.pausedUntil = now.Sub(left), 0, time.Time{}
	case declined:
		p.declinedUntil = now.Add(declinedFor)
	default:
		p.pause = min(max(2*p.pause, shortestPause), longestPause)
		p.pausedUntil = now.Add(p.pause)
	}
}

// Declined reports whether the leader should be left alone.
func (p *Pace) Declined(now time.Time) bool { return now.Before(p.declinedUntil) }
