package node

import (
	"slices"

	"github.com/hashicorp/go-hclog"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/event"
)

// Plugin returns the plugin's transport, or nil on a stock node.
func (n *Node) Plugin() *dynatune.Transport { return n.plugin }

func (n *Node) logEvent(e dynatune.Event) {
	level := hclog.Info
	if e.Kind == event.QuorumLost {
		level = hclog.Warn
	}
	n.conf.Logger.Log(level, e.String(), "event", e.Kind)
}

// outages returns the latest events about outages, oldest first. Every agent asks for
// them each second, so there are few. Lapses are counted apart, so that they push out no election.
func outages(events []dynatune.Event) (found []dynatune.Event) {
	room := map[event.Kind]int{event.LeaderElected: maxFailovers, event.LeaderBack: 5}
	for _, e := range slices.Backward(events) {
		ongoing := len(found) == 0 && (e.Kind == event.LeaderLost || e.Kind == event.QuorumLost)
		if room[e.Kind]--; ongoing || room[e.Kind] >= 0 {
			found = append(found, e)
		}
	}
	slices.Reverse(found)
	return found
}

// failovers returns the latest changes of leader among events, oldest first.
func failovers(events []dynatune.Event) (found []Failover) {
	for _, e := range events {
		// A deposed leader cannot tell when the others last heard from it. But it may be the only witness of a lost quorum.
		witnessed := e.Previous != "" && (e.Previous != e.Server || e.Cause == event.Quorum)
		if e.Kind == event.LeaderElected && witnessed {
			found = append(found, Failover{Term: e.Term, From: string(e.Previous), To: string(e.Leader), At: e.Time, Length: e.Outage, Cause: e.Cause})
		}
	}
	return found[max(0, len(found)-maxFailovers):]
}
