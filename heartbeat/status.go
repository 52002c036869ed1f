package heartbeat

import (
	"sync/atomic"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// Status is a snapshot of a node.
type Status struct {
	Term uint64
	// Leader is this node's own ID while it leads, and empty if none is known.
	Leader string
	// Params are this node's values for the path from its leader.
	Params tuning.Params
	// Armed says that they are in force, so that the leader's failure would be
	// noticed sooner than the configured time-out allows for.
	Armed bool
	// Passive says that the leader only measures.
	Passive bool
	// Peers are the other members, sorted by ID.
	Peers []PeerStatus
	// Suspicions counts how often this node has begun to suspect a leader, or seen one transfer.
	Suspicions uint64
	// Causes splits them up, and LastCause is the latest one's.
	Causes    Causes
	LastCause Cause
	// Needless counts the terms that this node has won from a silent leader which
	// then came back, within twice the configured time-out.
	Needless   uint64
	Allowances Allowances
	Drops      Drops
}

// PeerStatus describes the path to one peer.
type PeerStatus struct {
	Peer
	// Endpoint is where its datagrams are sent, and Err why the last look-up
	// failed, if it did.
	Endpoint string
	Err      error
	// Session changes when the peer restarts. It is 0 until it has been heard.
	Session uint64
	// Reachable says that datagrams have lately passed.
	Reachable bool
	// Carried says that they have passed by [Config.Carry], and not on UDP.
	Carried bool
	// Params are those of the path between a leader and a follower, at either
	// end. Between followers only RTT is measured.
	Params tuning.Params
	// Armed says, on the leader, that the follower has put Params in force.
	Armed bool
}

// Drops counts discarded datagrams by cause.
type Drops struct {
	// Malformed ones are truncated, too long, or not of this protocol.
	Malformed uint64
	// Version counts those of a format that this release does not know.
	Version uint64
	// Unauthentic ones are damaged, signed with another key, or meant for
	// another node.
	Unauthentic uint64
	// Replayed ones are repeated, overtaken, or from before a restart.
	Replayed uint64
	// Overflow counts those from senders beyond [MaxPeers].
	Overflow uint64
}

// Total returns the sum of all causes.
func (d Drops) Total() uint64 {
	return d.Malformed + d.Version + d.Unauthentic + d.Replayed + d.Overflow
}

type dropCounters struct {
	malformed, version, unauthentic, replayed, overflow atomic.Uint64
}

// Status returns a snapshot of the node.
func (n *Node) Status() Status {
	n.mu.Lock()
	defer n.mu.Unlock()
	now, f, d := time.Now(), &n.follow, &n.drops
	c := Causes{n.suspicions[detector.Refused], n.suspicions[detector.Paused], n.suspicions[detector.Silent], n.suspicions[detector.Resigned]}
	s := Status{
		Term: n.term, Leader: f.leader, Params: n.detector.Params(),
		Suspicions: c.Refused + c.Paused + c.Silent + c.Resigned, Causes: c, LastCause: n.lastCause, Needless: n.needless, Allowances: n.allowances(now),
		Armed: n.armed(now), Passive: n.detector.Passive(),
		Peers: make([]PeerStatus, len(n.members)),
		Drops: Drops{d.malformed.Load(), d.version.Load(), d.unauthentic.Load(), d.replayed.Load(), d.overflow.Load()},
	}
	if n.leading {
		s.Leader = n.cfg.ID
	}
	for i, l := range n.members {
		p := PeerStatus{Peer: l.Peer, Endpoint: l.destination().String(), Err: l.err, Session: l.session}
		switch {
		case n.leading:
			p.Params, p.Reachable = l.lead.params, l.live(now)
			p.Armed = p.Reachable && l.lead.armed && n.mode == Active
		case l.ID == f.leader:
			p.Params, p.Reachable = s.Params, n.detector.Beating(now)
		default:
			p.Params.RTT, p.Reachable = l.distance, l.answering(now, n.helloInterval())
		}
		if p.Carried = n.way(l, now).carried; !n.leading && l.ID == f.leader {
			p.Carried = n.detector.Streamed()
		}
		p.Carried = p.Carried && p.Reachable
		s.Peers[i] = p
	}
	return s
}
