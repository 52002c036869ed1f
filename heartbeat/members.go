package heartbeat

import (
	"cmp"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/election"
	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/peer"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

// A sender that is no member gets a link too: a new server hears from its
// leader before it knows the group. The link lapses after this much silence.
const guestLifetime = 10 * time.Second

// membership is the group as this node knows it.
type membership struct {
	links    map[string]*link
	members  []*link // the other members, sorted by ID
	voter    bool    // whether this node is a voter
	quorum   int
	reach    time.Duration // the round trip to a quorum of voters without the leader
	farthest time.Duration // the longest round trip to a voter that answers
}

// A link is all that a node keeps for one peer.
type link struct {
	Peer
	path
	addresses
	wire.Session
	member bool
	lookup lookup

	follower          follower // while this node leads
	report            Report   // while this node follows
	validity          election.Validity
	nextCarriedReport time.Time
	// standing remembers that the peer has failed as leader, since one that crashed remembers nothing.
	standing election.Voter
}

// path lets a link embed both kinds of peer.
type path = peer.Peer

func (l *link) voter() bool { return l.member && !l.NonVoter }

func (g *membership) addLink(id string, now time.Time) *link {
	l := &link{Peer: Peer{ID: id}, Session: wire.NewSession(now)}
	g.links[id] = l
	return l
}

// SetPeers sets the members of the group. The list includes this node, unless
// it is no member. After an error the node has no peers, since a quorum of a
// part of the group would mean nothing.
func (n *Node) SetPeers(peers []Peer) error {
	peers = slices.SortedFunc(slices.Values(peers), func(a, b Peer) int { return cmp.Compare(a.ID, b.ID) })
	err := checkPeers(peers)
	if err != nil {
		peers = nil
	}
	now := n.lock()
	defer n.mu.Unlock()
	former := n.members
	for _, l := range former {
		l.member = false
	}
	n.members, n.voter = nil, false
	var voters int
	var members []lease.Member
	for _, p := range peers {
		members = append(members, lease.Member{ID: p.ID, Voter: !p.NonVoter})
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
			l.Readdress()
			l.resolved, l.lookup.next, l.lookup.target = endpoint{}, now, target{}
		}
		if !slices.Contains(former, l) {
			n.startPace(l, now)
		}
		l.Peer, l.member = p, true
		n.members = append(n.members, l)
	}
	for _, l := range former {
		if !l.member {
			delete(n.links, l.ID)
		}
	}
	if n.ownsBook() {
		n.book.SetMembers(members)
	}
	n.quorum = voters/2 + 1
	if n.leading {
		n.enrol(now)
	}
	n.tendNow()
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
