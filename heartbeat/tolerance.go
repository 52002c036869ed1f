package heartbeat

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

// A leader passes on its host's count for this long.
const toleranceLasts = time.Second

// A tolerance is how many more failures the group would survive, as of a time. The zero value is unknown.
type tolerance struct {
	voters int
	known  bool
	at     time.Time
}

// SetFailureTolerance tells a leader how many more voters could fail and leave a quorum, as its
// host judges by their logs. For the next second, heartbeats pass that on to each follower's [Status].
func (n *Node) SetFailureTolerance(voters int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.leading {
		n.tolerance = tolerance{max(voters, 0), true, time.Now()}
	}
}

func (t tolerance) get(now time.Time) (voters int, known bool) {
	if !t.known || now.Sub(t.at) > toleranceLasts {
		return 0, false
	}
	return t.voters, true
}

func (n *Node) noteTolerance(m *wire.Message, now time.Time) {
	voters, known := wire.ToleranceOf(m.Flags)
	n.tolerance = tolerance{voters, known, now}
}
