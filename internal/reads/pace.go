package reads

import (
	"errors"
	"time"
)

const (
	// maxFlights is as many connections as most hosts pool. Flights are spread over a round
	// trip, so a caller waits for at most a third of one before its question leaves.
	maxFlights = 3
	// leastSpacing is how long callers gather while an earlier flight is out.
	leastSpacing = time.Millisecond
	// longestPause bounds the back-off, which doubles with each failure.
	longestPause = 250 * time.Millisecond
	// declinedFor is how long a leader that hands out no index is left alone.
	declinedFor = 5 * time.Second
)

// A pace says when the next question may leave for one leader. It is told the time.
type pace struct {
	flying   int
	lastLeft time.Time
	took     time.Duration // the last flight that succeeded

	pause         time.Duration
	pausedUntil   time.Time
	declinedUntil time.Time
}

// next returns when a flight may leave, or false if one must land first.
func (p *pace) next() (time.Time, bool) {
	at := p.pausedUntil
	if spaced := p.lastLeft.Add(max(p.took/maxFlights, leastSpacing)); p.flying > 0 && spaced.After(at) {
		at = spaced
	}
	return at, p.flying < maxFlights
}

func (p *pace) leave(now time.Time) {
	p.flying++
	p.lastLeft = now
}

func (p *pace) land(left, now time.Time, err error) {
	p.flying--
	switch {
	case err == nil:
		p.took, p.pause, p.pausedUntil = now.Sub(left), 0, time.Time{}
	case errors.Is(err, errDeclined):
		p.declinedUntil = now.Add(declinedFor)
	default:
		p.pause = min(max(2*p.pause, retryPause), longestPause)
		p.pausedUntil = now.Add(p.pause)
	}
}

func (p *pace) declined(now time.Time) bool { return now.Before(p.declinedUntil) }
