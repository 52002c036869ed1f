package heartbeat

import (
	"sync/atomic"
	"time"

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
	// Bound says that a long promise, as after a restart, could still hold up this node's vote.
	Bound bool
	// FailureTolerance is what the leader was last given by [Node.SetFailureTolerance], if FailureToleranceKnown is set.
	FailureTolerance      int
	FailureToleranceKnown bool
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
	// Heard is when its last datagram arrived, and Reachable says that datagrams have lately passed.
	Heard     time.Time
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

// counts are the events that Status reports.
type counts struct {
	suspicions map[Cause]uint64
	lastCause  Cause
	// accounted is a term for which no transfer is counted: one has been, or this node led the term before.
	accounted uint64
	// needless counts terms that this node has won from a leader that came back, and
	// needlessTerm is one that it may yet win so.
	needless, needlessTerm uint64
}

// countNeedless counts an election on the node that has won it, once the leader that it replaced is back.
func (n *Node) countNeedless() {
	if c := &n.counts; n.leading && n.term == c.needlessTerm && n.term > 0 {
		c.needless, c.needlessTerm = c.needless+1, 0
	}
}

func (n *Node) count(cause Cause) {
	if n.mode == Active && cause != CauseVacant {
		n.counts.suspicions[cause]++
		n.counts.lastCause = cause
	}
}

// noteTransfer counts a transfer of leadership to a term as a resignation. No suspicion
// does, since the leader is heard until the term begins.
func (n *Node) noteTransfer(term uint64) {
	if n.unclaimed(term) {
		n.past.Transfer = time.Now()
	}
	uncounted := term != n.counts.accounted && !n.detector.Suspected
	if term >= n.term && uncounted && !n.leading {
		n.counts.accounted = term
		n.count(CauseResigned)
	}
}

// Status returns a snapshot of the node.
func (n *Node) Status() Status {
	n.mu.Lock()
	defer n.mu.Unlock()
	now, d, by := time.Now(), &n.socket.drops, n.counts.suspicions
	c := Causes{by[CauseRefused], by[CausePaused], by[CauseSilent], by[CauseResigned]}
	s := Status{
		Term: n.term, Leader: n.leader, Params: n.detector.Params, Armed: n.armed(now), Passive: n.detector.Last.Passive,
		Suspicions: c.Refused + c.Paused + c.Silent + c.Resigned, Causes: c, LastCause: n.counts.lastCause,
		Needless: n.counts.needless, Allowances: n.allowances(now),
		Peers: make([]PeerStatus, len(n.members)),
		Drops: Drops{d.malformed.Load(), d.version.Load(), d.unauthentic.Load(), d.replayed.Load(), d.overflow.Load()},
	}
	s.Bound = n.bound(now)
	s.FailureTolerance, s.FailureToleranceKnown = toleranceOf(n.tolerance.current(now))
	for i, l := range n.members {
		p := PeerStatus{Peer: l.Peer, Endpoint: l.socket().String(), Err: l.lookup.err, Session: l.Run(), Heard: l.Heard(), Carried: n.way(l, now).carried}
		switch {
		case n.leading:
			p.Params, p.Reachable = l.Pace.Params, l.Pace.Live(now)
			p.Armed = p.Reachable && l.follower.armed && n.mode == Active
		case l.ID == n.leader:
			p.Params, p.Reachable, p.Carried = s.Params, n.detector.Beating(now), n.detector.Last.Streamed
		default:
			p.Params.RTT, p.Reachable = l.Distance, n.answering(l, now)
		}
		p.Carried = p.Carried && p.Reachable
		s.Peers[i] = p
	}
	return s
}
