package heartbeat

import (
	"cmp"
	"slices"
	"time"
)

// SetPeers sets the members of the group. The list includes this node, unless
// it is no member. After an error the node has no peers, since a quorum of a
// part of the group would mean nothing.
func (n *Node) SetPeers(peers []Peer) error {
	peers = slices.SortedFunc(slices.Values(peers), func(a, b Peer) int { return cmp.Compare(a.ID, b.ID) })
	err := checkPeers(peers)
	if err != nil {
		peers = nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	former := n.members
	for _, l := range former {
		l.member = false
	}
	n.members, n.voter = nil, false
	voters := 0
	for _, p := range peers {
		if !p.NonVoter {
			voters++
		}
		if p.ID == n.cfg.ID {
			n.voter = !p.NonVoter
			continue
		}
		l := n.links[p.ID]
		if l == nil {
			l = n.addLink(p.ID, now)
		}
		if l.Addr != p.Addr {
			l.resolved, l.answered, l.nextResolve = endpoint{}, time.Time{}, now
			delete(n.targets, l.ID)
		}
		l.Peer, l.member = p, true
		n.members = append(n.members, l)
	}
	for _, l := range former {
		if !l.member {
			delete(n.links, l.ID)
			delete(n.targets, l.ID)
		}
	}
	n.quorum, n.nextTend = voters/2+1, now
	if n.leading {
		n.enrol(now)
	}
	n.kick()
	n.notify()
	return err
}

func checkPeers(sorted []Peer) error {
	if len(sorted) > MaxPeers {
		return configError("the group has %d members; at most %d are supported", len(sorted), MaxPeers)
	}
	for i, p := range sorted {
		if p.ID == "" || len(p.ID) > MaxIDLength {
			return configError("the ID of the peer at %q has %d bytes; use 1 to %d", p.Addr, len(p.ID), MaxIDLength)
		}
		if i > 0 && p.ID == sorted[i-1].ID {
			return configError("two peers have the ID %q; give each its own", p.ID)
		}
	}
	return nil
}

func (n *Node) addLink(id string, now time.Time) *link {
	l := &link{Peer: Peer{ID: id}, heard: now}
	n.links[id] = l
	return l
}
