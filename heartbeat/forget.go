package heartbeat

import "github.com/raftdynatune/raft-dynatune/internal/wire"

// ForgetStalls drops the allowances that the group has learned so far. The other members
// follow within a second or two, or as soon as they are in touch again. A member of an earlier release
// keeps its own, but cannot pass them back. Later stalls are learned as before.
func (n *Node) ForgetStalls() {
	now := n.lock()
	defer n.mu.Unlock()
	n.detector.ForgetStalls(wire.Unique(), now)
	for _, l := range n.members {
		l.HelloBy(now)
	}
	n.tendNow()
}
