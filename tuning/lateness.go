package tuning

import "time"

const (
	// Lateness is remembered for latenessSlots × latenessSlot: about five minutes.
	latenessSlot  = 30 * time.Second
	latenessSlots = 10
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

// lateness remembers the network's worst lateness of the last minutes.
//
// A step up in delay makes one heartbeat late. The worst recent lateness therefore
// counts at once but stays on probation, and is forgotten if the round-trip
// time has risen by as much: the mean covers the step from then on.
type lateness struct {
	slots   [latenessSlots]time.Duration // the worst in each slot; slots[0] is the latest
	slotEnd time.Time

	pending    time.Duration // zero if nothing is on probation
	pendingEnd time.Time
	rttBefore  time.Duration
}

func (s *lateness) add(now time.Time, late, rtt time.Duration) {
	s.advance(now, rtt)
	if late > s.pending && rtt > 0 {
		late, s.pending = s.pending, late
		s.pendingEnd, s.rttBefore = now.Add(probation), rtt
	}
	s.slots[0] = max(s.slots[0], late)
}

func (s *lateness) advance(now time.Time, rtt time.Duration) {
	for i := 0; !now.Before(s.slotEnd); i++ {
		if i == latenessSlots {
			s.slotEnd = now.Add(latenessSlot)
			s.pending = 0
			break
		}
		copy(s.slots[1:], s.slots[:])
		s.slots[0] = 0
		s.slotEnd = s.slotEnd.Add(latenessSlot)
	}
	if s.pending > 0 && !now.Before(s.pendingEnd) {
		if rtt-s.rttBefore >= s.pending*stepPercent/100 {
			s.pending = 0
		}
		s.commit()
	}
}

func (s *lateness) commit() { s.slots[0], s.pending = max(s.slots[0], s.pending), 0 }

// cover returns the time-out that rides out a somewhat worse lateness than any
// that is remembered.
func (s *lateness) cover() time.Duration {
	worst := s.pending
	for _, late := range s.slots {
		worst = max(worst, late)
	}
	return worst + min(latenessMarginFactor*worst, maxLatenessMargin)
}
