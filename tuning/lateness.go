package tuning

import "time"

const (
	// A stall is remembered for stallSlots × stallSlot: about five minutes.
	stallSlot  = 30 * time.Second
	stallSlots = 10
	// Beyond maxStall a silence is an outage. Failing over is quicker than
	// waiting for the next one to pass, so nothing is learned from it.
	maxStall = time.Second
	// The margin over the worst stall is twice that stall, up to this much.
	maxStallMargin = 250 * time.Millisecond
	// After this long the samples show whether a stall was a longer path.
	probation = 2 * time.Second
)

// stalls remembers the worst lateness of the last minutes.
//
// A step up in delay looks like a stall, once. The worst recent one therefore
// counts at once but stays on probation, and is forgotten if the round-trip
// time has risen by as much: the mean covers it from then on.
type stalls struct {
	slots   [stallSlots]time.Duration // the worst in each slot; slots[0] is the latest
	slotEnd time.Time

	pending    time.Duration // zero if nothing is on probation
	pendingEnd time.Time
	rttBefore  time.Duration
}

func (s *stalls) add(now time.Time, late, rtt time.Duration) {
	s.advance(now, rtt)
	if late > s.pending && rtt > 0 {
		late, s.pending = s.pending, late
		s.pendingEnd, s.rttBefore = now.Add(probation), rtt
	}
	s.slots[0] = max(s.slots[0], late)
}

func (s *stalls) advance(now time.Time, rtt time.Duration) {
	for i := 0; !now.Before(s.slotEnd); i++ {
		if i == stallSlots {
			s.slotEnd = now.Add(stallSlot)
			s.pending = 0
			break
		}
		copy(s.slots[1:], s.slots[:])
		s.slots[0] = 0
		s.slotEnd = s.slotEnd.Add(stallSlot)
	}
	if s.pending > 0 && !now.Before(s.pendingEnd) {
		if rtt-s.rttBefore >= s.pending*3/4 {
			s.pending = 0
		}
		s.commit()
	}
}

func (s *stalls) commit() { s.slots[0], s.pending = max(s.slots[0], s.pending), 0 }

// cover returns the time-out that rides out a somewhat worse stall than any
// that is remembered.
func (s *stalls) cover() time.Duration {
	worst := s.pending
	for _, late := range s.slots {
		worst = max(worst, late)
	}
	return worst + min(2*worst, maxStallMargin)
}
