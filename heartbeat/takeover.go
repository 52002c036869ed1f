package heartbeat

import "time"

// turnSlack is the part of a turn that covers scheduling and a disk write.
const turnSlack = 50 * time.Millisecond

// Follow names the leader of a term before it has been heard, so that it is
// suspected even if it never speaks. A host with no election timer of its own
// calls it at start-up and for each term that it enters.
//
// If leader is this node, the term is taken to be one that an earlier run led,
// and is handed over. Follow does nothing for a past term, or one whose leader
// is known.
func (n *Node) Follow(leader string, term uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if leader == "" || term < n.term || term == n.term && (n.leading || n.follow.leader != "") {
		return
	}
	now := time.Now()
	n.enter(term, leader, now)
	if leader == n.cfg.ID {
		n.follow.resign(true, now)
	}
}

// Agreed reports whether this node suspects the leader, and so do enough other
// voters to make a quorum with it. It is meant for a node that is a voter.
func (s Suspicion) Agreed() bool { return s.Suspected && 1+len(s.Reports) >= s.Quorum }

// StandAt returns when this node should try to replace the leader: at once if it
// is first in line, and else one [Suspicion.Turn] later for each voter ahead.
// It returns false while the node suspects nobody, and on a non-voter.
//
// The time comes whether or not anyone else suspects; see [Suspicion.Agreed].
func (n *Node) StandAt() (at time.Time, ok bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.follow.suspected.IsZero() || !n.voter {
		return time.Time{}, false
	}
	rank, _ := n.place()
	ahead := min(rank, len(n.members))
	return n.follow.suspected.Add(time.Duration(ahead) * n.turn(time.Now())), true
}

func (n *Node) turn(now time.Time) time.Duration { return 2*n.farthest(now) + turnSlack }
