package heartbeat

import "time"

// A leader passes on its host's count for this long.
const toleranceLasts = time.Second

// A tolerance is how many more failures the group would survive, as of a time. The zero value is unknown.
type tolerance struct {
	flags uint64 // as a heartbeat carries it
	at    time.Time
}

// SetFailureTolerance tells a leader how many more voters could fail and leave a quorum, as its
// host judges by their logs. For the next second, heartbeats pass that on to each follower's [Status].
func (n *Node) SetFailureTolerance(voters int) {
	now := n.lock()
	defer n.mu.Unlock()
	if n.leading {
		n.tolerance = tolerance{toleranceFlags(max(voters, 0)), now}
	}
}

func (t tolerance) current(now time.Time) (flags uint64) {
	if now.Sub(t.at) > toleranceLasts {
		return 0
	}
	return t.flags
}

// Bits 8 to 15 of a beat's flags hold the leader's failure tolerance plus one, or 0 if it names none.
const toleranceShift, toleranceMask = 8, 0xff

// toleranceFlags returns the flags that name a failure tolerance.
func toleranceFlags(voters int) uint64 {
	return uint64(min(voters+1, toleranceMask)) << toleranceShift
}

// toleranceOf reads the failure tolerance in a beat's flags.
func toleranceOf(flags uint64) (voters int, known bool) {
	field := int(flags >> toleranceShift & toleranceMask)
	return max(field-1, 0), field > 0
}
