package compared

import (
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
)

const stopTime = 200 * ms

func (p *planner) takeDown() { p.end(p.anyone()) }

func (p *planner) end(who role) {
	how := oneOf(p.rand, fault.Killed, fault.PowerLost, fault.Stopped)
	p.harm(how, who, fmt.Sprint(how.Verb(), " ", who), func(s *stage, n *node) func() {
		s.end(n, how)
		return func() { s.revive(n) }
	})
}

func (p *planner) bounce() { p.restart(p.anyone()) }

func (p *planner) restart(who role) {
	how, down := oneOf(p.rand, fault.Killed, fault.PowerLost, fault.Stopped), oneOf(p.rand, 0, 20*ms, 200*ms, time.Second)
	p.add(fault.Bounced, who, fmt.Sprintf("%s %v, and restart it after %v", how.Verb(), who, down), func(s *stage, n *node) {
		s.end(n, how)
		time.Sleep(down)
		s.revive(n)
	})
}

// roll is a step of a rolling restart: the quorum comes to rest on a node that has just returned.
func (p *planner) roll() {
	p.makeRoom(p.shape.spare())
	p.restart(oneOf(p.rand, theLeader, p.anyone()))
	for i := range p.shape.spare() {
		p.atOnce = i > 0
		p.end(nextFollower)
	}
}

func (p *planner) stall() {
	how, who := oneOf(p.rand, fault.Paused, fault.Frozen), oneOf(p.rand, theLeader, p.anyone())
	length := oneOf(p.rand, 40*ms, 150*ms, 400*ms, 1200*ms, 3*time.Second)
	p.add(how, who, fmt.Sprintf("%s %v for %v", how.Verb(), who, length), func(s *stage, n *node) {
		how.Inflict(n)
		time.AfterFunc(length, n.Host.Resume)
		s.resumes[n] = time.Now().Add(length)
		s.allowSpareConnections(who)
		if who == theLeader {
			s.leaderResumes = s.resumes[n]
			s.allowStall(s.beginStall(), how, length)
		}
	})
}

// reseat comes with no harm standing, since a cut would stay with the address.
func (p *planner) reseat() {
	if p.reseated {
		p.bounce()
		return
	}
	p.reseated = true
	p.makeRoom(p.shape.spare())
	count := oneOf(p.rand, 2, 2+p.rand.IntN(p.shape.voters-1))
	withLeader := count == p.shape.voters || p.rand.IntN(3) == 0
	text := fmt.Sprintf("restart %d nodes at each other's addresses (the leader too: %v)", count, withLeader)
	p.add(fault.Reseated, theLeader, text, func(s *stage, leader *node) {
		nodes := s.Without(leader)
		if withLeader {
			nodes = slices.Insert(nodes, 0, leader)
		}
		nodes = nodes[:count]
		s.reseat(nodes)
		slices.Reverse(nodes)
		s.reseated = nodes
	})
}

func (s *stage) reseat(nodes []*node) {
	s.miscounted = s.miscounted || slices.ContainsFunc(s.Nodes, func(n *node) bool { return n.Stock })
	for _, n := range nodes {
		s.end(n, fault.Killed)
	}
	s.Reseat(nodes...)
	if len(nodes) == len(s.Nodes) {
		clear(s.stalled)
	}
	for range nodes {
		s.allowRestart()
	}
}

// stands reports whether the node is a candidate for a term that nobody has won.
func (s *stage) stands(n *node) bool {
	_, decided := s.AwaitElection(n.Raft().CurrentTerm()-1, 0)
	return n.Running() && n.Raft().State() == raft.Candidate && !decided
}

func (s *stage) end(n *node, how fault.Kind) {
	if s.stands(n) {
		s.allowWait(defeatedSuccessor, s.stockElection())
	}
	if how != fault.PowerLost && n != s.Leader() {
		s.allowNoLastContact()
	}
	switch how {
	case fault.PowerLost:
		s.allowSpareConnections(nextFollower)
		n.Crash()
	case fault.Stopped:
		// A supervisor that always takes as long keeps the two sides in step.
		began := time.Now()
		_ = s.Within(stopTime, func() error { n.Stop(); return nil })
		time.Sleep(stopTime - time.Since(began))
		n.Kill()
	default:
		n.Kill()
	}
	// What is left of the process must not hold up the next one.
	n.FSM().SetApplyTime(0)
	n.Unwedge()
}

func (s *stage) revive(n *node) {
	if !n.Running() {
		n.Restart()
		s.revived = time.Now()
		s.note("%s restarts", n.ID)
		s.allowRestart()
	}
}

func (s *stage) allowRestart() {
	s.allowWait(heldVote, min(s.shape.timeout(), heartbeat.MaxPromise))
	s.allowRewarming(1)
}
