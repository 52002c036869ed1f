package heartbeat

import (
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

// A leader that is braced names this pace, so that its followers wait four times as long.
const bracedPace = 125 * time.Millisecond

// A reply is where the answer to a carried datagram goes. The node's lock guards it.
type reply struct {
	datagram []byte
	taken    bool
}

// Deliver gives the node a datagram that a peer's [Config.Carry] was given, or that
// its Deliver returned. It returns the answer, if there is one at once. The node's
// callbacks run on the caller's goroutine, and the datagram is not kept.
func (n *Node) Deliver(datagram []byte) (answer []byte) {
	r := new(reply)
	n.receive(datagram, endpoint{carried: true, reply: r})
	n.mu.Lock()
	defer n.mu.Unlock()
	r.taken = true
	return r.datagram
}

func (n *Node) mayCarry() bool { return n.cfg.Carry != nil && n.mode == Active }

// way returns where heartbeats to a peer go.
func (n *Node) way(l *link, now time.Time) endpoint {
	if n.mayCarry() && l.Carried(now) {
		return carrier
	}
	return l.socket()
}

func (n *Node) bracedOnCarrier(l *link, now time.Time) bool {
	return now.Before(n.lead.braced) && n.way(l, now).carried
}

// Brace tells a leader that its host is about to fill the link, for up to d. The
// followers on the carrier are asked, from the next heartbeat on, to wait half a second
// for one. Brace reports whether that is news to any of them.
func (n *Node) Brace(d time.Duration) bool {
	now := n.lock()
	defer n.mu.Unlock()
	news := n.leading && !now.Before(n.lead.braced)
	n.lead.braced = now.Add(d)
	return news && slices.ContainsFunc(n.members, func(l *link) bool { return n.way(l, now).carried })
}

// BraceAll is [Node.Brace] for the followers on UDP too, for a transfer so large that datagrams
// will queue behind it on the link itself. Meanwhile a failover takes half a second.
func (n *Node) BraceAll(d time.Duration) bool {
	now := n.lock()
	defer n.mu.Unlock()
	news := n.leading && !now.Before(n.lead.allBraced)
	n.lead.allBraced = instant.Max(n.lead.allBraced, now.Add(d))
	return news
}

// SetPeerKey sets the key for the datagrams to and from one peer, which must have the
// same for this node, or with nil forgets it. It needs [Config.PeerKeys], and has no
// effect while there are Keys. There is room for twice [MaxPeers].
func (n *Node) SetPeerKey(id string, key []byte) error {
	if !n.cfg.PeerKeys {
		return configError("SetPeerKey needs Config.PeerKeys")
	}
	if err := n.keys.SetPeer(id, key, 2*MaxPeers); err != nil {
		return configError("%v", err)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if l, now := n.links[id], time.Now(); l != nil && key != nil {
		n.retry(l, now)
	}
	return nil
}
