package heartbeat

import (
	"fmt"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
)

// assertInvariants panics if the node's parts disagree. It runs after each event, in simulations only.
func (n *Node) assertInvariants() {
	watched := n.detector.Watched()
	_, reporting := n.reporter.Next()
	for _, invariant := range [...]struct {
		holds bool
		says  string
	}{
		{!n.leading || watched == detector.Idle && !n.detector.Suspected(), "a leader watches nobody"},
		{(n.leader == "") == (watched == detector.Idle || watched == detector.Leaderless), "a leader is known exactly while one is watched or has resigned"},
		{(n.leader == n.cfg.ID) == (watched == detector.Abdicated), "a node is its own leader only once it has abdicated"},
		{reporting || !n.detector.Suspected(), "a suspicion is up for reporting"},
		{n.leadsActively.Load() == (n.leading && n.mode == Active), "HasLease sees the node's present role"},
		{n.detector.Timeout() > 0, "the time-out is positive"},
		{len(n.members) <= MaxPeers && len(n.links) <= 2*MaxPeers && n.probes <= maxProbes, "members, guests and probes are bounded"},
	} {
		if !invariant.holds {
			panic(fmt.Sprintf("heartbeat: in term %d, %s breaks the invariant that %s", n.term, n.cfg.ID, invariant.says))
		}
	}
}
