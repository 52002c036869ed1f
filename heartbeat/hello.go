package heartbeat

import (
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

// Each node sends at most about this many hellos a second, however large its group is.
const hellosPerSecond = 8

func (n *Node) helloInterval() time.Duration {
	return max(time.Second, time.Duration(len(n.members))*time.Second/hellosPerSecond)
}

func (n *Node) answering(l *link, now time.Time) bool { return l.Answering(n.helloInterval(), now) }

// tendLinks keeps the links between voters, and to the leader, proven and timed, so that a failover
// pays for no handshake. It returns when it next has work.
func (n *Node) tendLinks(now time.Time) time.Time {
	next := now.Add(time.Second)
	memories, forgetting := n.detector.AppendMemories(nil, now), n.detector.AppendForgetting(nil, now)
	for id, l := range n.links {
		if !l.member && now.Sub(l.Heard()) > guestLifetime {
			delete(n.links, id)
		}
	}
	for _, l := range n.members {
		voters := n.voter && l.voter()
		ownLeader := l.ID == n.leader && !n.detector.Suspected // a node that was removed must stop
		if !voters && !ownLeader && !n.leading {
			continue
		}
		payload := memories
		if !voters { // a non-voter's stalls are no guide to a leader's
			payload = forgetting
		}
		n.resolveIfLost(l, now)
		hellos := l.Greet(n.mayCarry(), n.helloInterval(), now)
		if hellos.UDP {
			n.post(l, l.socket(), &wire.Message{Kind: wire.Hello, Payload: payload}, now)
		}
		if hellos.Carrier {
			n.post(l, carrier, &wire.Message{Kind: wire.Hello, Payload: payload}, now)
		}
		next = instant.Min(next, hellos.Next)
	}
	n.survey(now)
	return next
}

// survey takes the group's distances from those of the voters that answer.
func (n *Node) survey(now time.Time) {
	var others []time.Duration // than the leader
	n.reach, n.farthest = n.timeout, 0
	for _, l := range n.members {
		if !l.voter() || !n.answering(l, now) {
			continue
		}
		n.farthest = max(n.farthest, min(l.Distance, n.timeout))
		if l.ID != n.leader {
			others = append(others, l.Distance)
		}
	}
	slices.Sort(others)
	if needed := n.quorum - 1; needed > 0 && len(others) >= needed {
		n.reach = others[needed-1]
	}
}
