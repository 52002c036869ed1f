package heartbeat

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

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
		n.tolerance = tolerance{wire.ToleranceFlags(max(voters, 0), true), now}
	}
}

func (t tolerance) current(now time.Time) (flags uint64) {
	if now.Sub(t.at) > toleranceLasts {
		return 0
	}
	return t.flags
}
