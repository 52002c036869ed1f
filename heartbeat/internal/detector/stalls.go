package detector

import "time"

const (
	// generous is the least allowance after a stall that could have cost an election.
	// The next may be far longer, and one election a day is enough.
	generous = 500 * time.Millisecond
	// A node's own stall is of that sort from this length on.
	longOwnStall = 50 * time.Millisecond
)

// Settings say how a detector tells a slow leader from a dead one. With the zero
// value it does not: every silence of Et is a failure.
type Settings struct {
	// Probes says that the leader's kernel can be asked.
	Probes bool
	// Tolerance is the least allowance for pauses, and Limit the most that is learned.
	Tolerance, Limit time.Duration
}

// stalls is what the group's stalls of the last day call for.
type stalls struct {
	Settings
	memories memories
}

// learn records a stall, unless it was so long that a failover is the better cure.
// One below et was harmless, and calls only for a margin.
func (s *stalls) learn(kind int, stall, et time.Duration, now time.Time) {
	switch {
	case stall <= 0 || stall > 2*s.Limit:
	case stall < et:
		s.memories[kind].add(3*stall, now)
	default:
		s.memories[kind].add(max(2*stall, generous), now)
	}
}

func (s *stalls) allowances(now time.Time) (pause, freeze time.Duration) {
	freeze = min(s.memories[freezes].allowance(now), s.Limit)
	if !s.Probes {
		return 0, freeze
	}
	return max(min(s.memories[pauses].allowance(now), s.Limit), s.Tolerance, freeze), freeze
}

// AppendMemories appends what the other members should know of stalls.
func (s *stalls) AppendMemories(b []byte, now time.Time) []byte { return s.memories.appendTo(b, now) }

// MergeMemories takes what another member knows. Servers are alike, so it all counts.
func (s *stalls) MergeMemories(b []byte, now time.Time) { s.memories.merge(b, now) }
