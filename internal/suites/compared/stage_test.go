package compared

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// A stage is one side's cluster, with the faults that stand on it.
type stage struct {
	*simcluster.Cluster
	*recorder
	shape shape
	homes []raft.ServerAddress // as raft's configuration has them, by node

	// line has the nodes by when they were last struck, and at first by ID.
	line     []*node
	harms    []harm
	cuts     []*cut
	link     simnet.Link
	reseated []*node // in the order that sends them home
	grants   []grant
	slowed   []handover                   // the earliest that each slow disk of this episode calls for
	stalled  map[fault.Kind]time.Duration // the longest that the group has learned from
	struck   []time.Time                  // when each move began
	resumes  map[*node]time.Time          // of nodes that have stalled
	spared   int                          // followers: see allowSpareConnections

	stalledLong   bool      // a stall has outlasted learnedStall, so the next such one is learned
	leaderBlocked time.Time // when its TCP was last blocked
	leaderDropped time.Time // when its streams last died
	revived       time.Time // when a node last restarted
	leaderResumes time.Time // from its latest stall

	// looped is set once a follower of this episode has needed a new snapshot to catch up.
	// Failed writes cause that in stock raft too.
	looped       atomic.Bool
	writesFailed bool
	// voteWrite is the longest that a write of the term or the vote may take.
	voteWrite time.Duration
	// backedOut is set if the last move was not safe to make.
	backedOut bool
	// wasStuck is set once a move of this episode has waited in vain for a leader.
	wasStuck bool
	// deadSnapshot is set once streams have died under a snapshot, which began at bulkBegan. Raft waits that out.
	deadSnapshot bool
	bulkBegan    time.Time
	hungDisk     bool // on a leader
	// miscounted is set once a stock node may have taken one member's answer for another's.
	miscounted bool
	// unplanned is set if a change of membership did not go through, so that the
	// moves that follow might leave no quorum.
	unplanned bool
}

type harm struct {
	move int
	node *node
	undo func()
}

// stuckAfter is how long a group may go without a commit before it counts as stuck. Raft
// backs off for up to 10 s, and each of three dead connections costs as much.
func (s *stage) stuckAfter() time.Duration { return 4*simcluster.IOTimeout + 10*s.shape.timeout() }

// awaitLeader returns the next node to commit. One side may be in an election that the
// other has finished, and a fault that is aimed at the leader must hit one on both.
func (s *stage) awaitLeader() *node {
	if !s.awaitCommit(s.stuckAfter()) {
		s.wasStuck = true
	}
	return s.lastCommit().leader
}

// followers returns the unharmed ones. Those that have been left alone for longest
// come first, and among them the first in the plugin's line of succession.
func (s *stage) followers() []*node {
	leader := s.Leader()
	if leader == nil {
		leader = s.lastCommit().leader
	}
	return slices.DeleteFunc(slices.Clone(s.line), func(n *node) bool {
		return n == leader || slices.ContainsFunc(s.harms, func(h harm) bool { return h.node == n })
	})
}

func (s *stage) cast(r role) *node {
	switch r {
	case nobody:
		return nil
	case theLeader:
		// Else the side that elects sooner would lose its quorum to this move, and for longer.
		if len(s.harms)+1 >= s.shape.spare() {
			time.Sleep(time.Until(s.leaderResumes))
		}
		return s.awaitLeader()
	}
	// The side that elects sooner would else aim more moves at a node that is still stalled.
	followers := s.followers()
	if awake := slices.DeleteFunc(slices.Clone(followers), func(n *node) bool { return time.Now().Before(s.resumes[n]) }); len(awake) > 0 {
		followers = awake
	}
	return followers[min(int(r), len(followers)-1)]
}

// strike makes a move, and returns when it began.
func (s *stage) strike(m move) mark {
	time.Sleep(m.after)
	target := s.cast(m.aim)
	if target == nil {
		s.note("MOVE %s", m.text)
	} else {
		s.note("MOVE %s [%s]", m.text, target.ID)
		s.line = append(slices.DeleteFunc(s.line, func(n *node) bool { return n == target }), target)
	}
	began := s.mark()
	s.struck, s.backedOut = append(s.struck, began.at), false
	m.do(s, target)
	return began
}

func (s *stage) mend(move int) {
	i := slices.IndexFunc(s.harms, func(h harm) bool { return h.move == move })
	undo := s.harms[i].undo
	s.harms = slices.Delete(s.harms, i, i+1)
	undo()
}

func (s *stage) applyLink() {
	s.Net.SetLinks(s.link)
	s.trip.Store(int64(2*s.link.Delay + s.shape.queue()))
}

// repair undoes every fault. The network comes first, since some mends need commits.
func (s *stage) repair() {
	s.note("REPAIR")
	s.cuts, s.link = nil, simnet.Link{Delay: s.shape.rtt / 2}
	s.applyCuts()
	s.applyLink()
	for _, n := range s.Nodes {
		n.Disk.Repair()
	}
	s.voteWrite = 0
	if s.reseated != nil {
		s.reseat(s.reseated)
	}
	for len(s.harms) > 0 {
		s.mend(s.harms[len(s.harms)-1].move)
	}
	s.reseated, s.line = nil, slices.Clone(s.Nodes)
}

// awaitFollowers lets the followers catch up. A slow snapshot holds up commits on both
// sides, and the side that sends it later must be charged for it too.
func (s *stage) awaitFollowers() {
	index := s.lastCommit().leader.Raft().AppliedIndex()
	isBehind := func(n *node) bool { return n.Raft().AppliedIndex() < index }
	for began := time.Now(); slices.ContainsFunc(s.followers(), isBehind) && time.Since(began) < 2*simcluster.IOTimeout; {
		time.Sleep(usualGap)
	}
}

// awaitWhole waits until every node has caught up, so that the next episode starts
// alike on both sides.
func (s *stage) awaitWhole() bool {
	began := time.Now()
	for unwedged := false; time.Since(began) < 2*s.stuckAfter(); time.Sleep(200 * ms) {
		leader := s.awaitLeader()
		index := leader.Raft().AppliedIndex()
		time.Sleep(200*ms + s.shape.rtt)
		for _, n := range s.Nodes {
			s.revive(n) // one that was dismissed may learn it late
		}
		if s.Leader() == leader && !slices.ContainsFunc(s.Nodes, func(n *node) bool { return n.Raft().AppliedIndex() < index }) {
			return true
		}
		if !unwedged && time.Since(began) > s.stuckAfter()/2 {
			unwedged = true
			leader.Unwedge()
		}
	}
	return false
}
