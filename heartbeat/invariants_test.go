package heartbeat

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
)

// watchInvariants checks a node every few milliseconds, until it is closed.
func watchInvariants(t *testing.T, n *Node) {
	for !t.Failed() {
		select {
		case <-n.life.Done():
			return
		case <-time.After(3 * ms):
			checkInvariants(t, n)
		}
	}
}

// checkInvariants fails the test if the node's parts disagree.
func checkInvariants(t *testing.T, n *Node) {
	n.mu.Lock()
	defer n.mu.Unlock()
	watched := n.detector.Watched
	reporting := n.reporter.Due
	for _, invariant := range [...]struct {
		holds bool
		says  string
	}{
		{!n.leading || watched == detector.Idle && !n.detector.Suspected, "a leader watches nobody"},
		{(n.leader == "") == (watched == detector.Idle && !n.leading || watched == detector.Leaderless), "a leader is known exactly while one leads here, is watched or has resigned"},
		{(n.leader == n.cfg.ID) == (n.leading || watched == detector.Abdicated), "a node is its own leader only while it leads, or once it has abdicated"},
		{reporting || !n.detector.Suspected, "a suspicion is up for reporting"},
		{n.detector.Timeout() > 0, "the time-out is positive"},
		{len(n.members) <= MaxPeers && len(n.links) <= 2*MaxPeers && n.probes <= maxProbes, "members, guests and probes are bounded"},
	} {
		if !invariant.holds {
			t.Errorf("in term %d, %s breaks the invariant that %s", n.term, n.cfg.ID, invariant.says)
		}
	}
}
