package tuning

import "time"

const (
	// Lateness is remembered for so many slots of so many seconds: about five minutes.
	latenessSlots, slotSeconds = 10, 30
	// Beyond maxLateness a silence is an outage. Failing over is quicker than
	// waiting for the next outage to pass, so an outage teaches nothing.
	maxLateness = time.Second
	// Et covers the worst lateness and a margin, since the next delay may be worse.
	// The margin is latenessMarginFactor times that lateness, up to maxLatenessMargin.
	latenessMarginFactor = 2
	maxLatenessMargin    = 250 * time.Millisecond
	// After probation the samples show whether the lateness came from a longer path.
	probation = 2 * time.Second
	// A rise of the round trip by this share of the lateness counts as a longer path.
	// The rest is left for jitter.
	stepPercent = 75
)

// A delay is the worst lateness of one slot.
//
// A step up in the round trip makes one heartbeat late. A delay therefore counts at once
// but is on probation, and is forgotten if the round trip has risen by as much: the mean
// covers the step from then on.
type delay struct {
	late      time.Duration
	at        time.Time
	rttBefore time.Duration // zero unless it is on probation
}

// lateness remembers the network's worst delays of the last minutes. Slots are reused in turn.
type lateness [latenessSlots]delay

func (s *lateness) add(now time.Time, late, rtt time.Duration) {
	d := &s[uint64(now.Unix()/slotSeconds)%latenessSlots]
	if late >= d.late || now.Sub(d.at) > slotSeconds*time.Second {
		*d = delay{late, now, rtt}
	}
}

// advance forgets the delays that are too old, and judges those whose probation is over.
func (s *lateness) advance(now time.Time, rtt time.Duration) {
	for i, d := range s {
		step := d.rttBefore > 0 && rtt-d.rttBefore >= d.late*stepPercent/100
		switch age := now.Sub(d.at); {
		case age < probation:
		case step || age >= latenessSlots*slotSeconds*time.Second:
			s[i] = delay{}
		default:
			s[i].rttBefore = 0
		}
	}
}

// cover returns the time-out that rides out a somewhat worse lateness than any
// that is remembered.
func (s *lateness) cover() time.Duration {
	var worst time.Duration
	for _, d := range s {
		worst = max(worst, d.late)
	}
	return worst + min(latenessMarginFactor*worst, maxLatenessMargin)
}
