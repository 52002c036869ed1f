package compared

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
)

// drainTime is how long an operator waits for Drain. Both sides take as long, to stay in step.
const drainTime = 2 * time.Second

func (p *planner) transfer() {
	k, times := fault.Transferred, oneOf(p.rand, 1, 1, 3, 5)
	if times > 1 {
		k = fault.PassedAround
	}
	for i := range times {
		to := p.follower()
		p.atOnce = i > 0
		p.add(k, theLeader, fmt.Sprint("transfer leadership to ", to), func(s *stage, leader *node) { s.pass(leader, s.cast(to)) })
	}
}

func (p *planner) transferToTheDead() {
	p.end(p.follower())
	for range oneOf(p.rand, 1, 1, 3) {
		p.add(fault.LeftToTheDead, theLeader, "transfer leadership to that follower", func(s *stage, leader *node) {
			s.transfer(leader, s.harms[len(s.harms)-1].node)
		})
	}
}

func (s *stage) transfer(leader, to *node) {
	term := s.Term()
	leader.Raft().LeadershipTransferToServer(to.ID, s.homes[to.Index])
	if _, ok := s.AwaitElection(term, s.shape.timeout()); !ok {
		s.allowWait(failedTransfer, s.shape.lease()/4)
	}
}

// pass is a transfer that both sides make. Its election is not counted, since it is no merit if a transfer fails.
func (s *stage) pass(leader, to *node) {
	term := s.Term()
	s.transfer(leader, to)
	if e, ok := s.AwaitElection(term, 0); ok && e.Node == to {
		s.discountElection()
	}
}

// slowNotify passes the lead round a ring, since only a third value finds the channel full.
func (p *planner) slowNotify() {
	delay := oneOf(p.rand, 300*ms, 2*time.Second, 8*time.Second)
	servers := oneOf(p.rand, 2, 3, 3)
	text := fmt.Sprintf("every server takes %v over each value from NotifyCh, and the lead goes round %d of them", delay, servers)
	p.add(fault.NotifySlowed, theLeader, text, func(s *stage, leader *node) {
		for _, n := range s.Nodes {
			n.SetNotifyTime(delay)
		}
		ring := append([]*node{leader}, s.followers()[:servers-1]...)
		for i := range servers + 1 {
			began, from, to := time.Now(), ring[i%servers], ring[(i+1)%servers]
			s.pass(from, to)
			time.Sleep(time.Second - time.Since(began))
		}
		if servers > s.shape.voters/2 { // most voters have led, so whoever stands may have a full channel
			s.allowWait(fullChannel, delay)
		}
		// Nobody can see whose channel is full, so what a later election costs would be luck.
		s.awaitCalm()
		for _, n := range s.Nodes {
			n.SetNotifyTime(0)
		}
		time.Sleep(delay)
	})
}

// drain stops a server that the group can spare. Without Drain, an operator has a leader transfer first.
func (p *planner) drain() {
	who := oneOf(p.rand, theLeader, p.anyone())
	if p.makeRoom(1); p.rand.IntN(4) == 0 { // the election leaves a loser behind
		p.restart(theLeader)
	}
	p.harm(fault.Drained, who, fmt.Sprint("drain and stop ", who), func(s *stage, n *node) func() {
		began := time.Now()
		isDrained := s.drain(n)
		if s.backedOut = !isDrained; !isDrained && n == s.Leader() {
			s.transfer(n, s.cast(nextFollower))
		}
		s.end(n, fault.Stopped)
		time.Sleep(drainTime - time.Since(began))
		return func() { s.revive(n) }
	})
}

// drainNeeded asks Drain about a server without which there is no quorum, and believes it.
// An operator of stock raft stops nothing.
func (p *planner) drainNeeded() {
	for range p.shape.spare() {
		oneOf(p.rand, p.end, p.isolate, p.silence, p.silence, p.hang)(nextFollower)
	}
	who := oneOf(p.rand, nextFollower, p.anyone())
	p.atOnce = p.rand.IntN(2) == 0 // the fault has yet to show
	p.add(fault.DrainNeeded, who, fmt.Sprintf("stop %v for a while, if Drain allows it", who), func(s *stage, n *node) {
		began := time.Now()
		if s.drain(n) {
			s.end(n, fault.Stopped)
		}
		time.Sleep(2*drainTime - time.Since(began))
		s.revive(n)
	})
}

func (s *stage) drain(n *node) bool {
	if n.Stock || !n.Running() {
		return false
	}
	ctx, cancel := context.WithTimeout(context.Background(), drainTime)
	defer cancel()
	err := n.Watcher().Drain(ctx)
	s.note("Drain on %s: %v", n.ID, err)
	return err == nil
}

// dismiss counts as harm, since a smaller group can spare fewer voters.
func (p *planner) dismiss() {
	if p.reseated { // another member may sit at the address that would be struck off
		p.takeDown()
		return
	}
	who, verb := p.anyone(), oneOf(p.rand, "remove", "demote")
	p.harm(fault.Reconfigured, who, fmt.Sprint(verb, " ", who), func(s *stage, n *node) func() {
		s.reconfigure(n, false, func(r *raft.Raft) {
			if verb == "remove" {
				r.RemoveServer(n.ID, 0, time.Second)
			} else {
				r.DemoteVoter(n.ID, 0, time.Second)
			}
		})
		return func() {
			s.revive(n) // a leader that is dismissed shuts down
			s.reconfigure(n, true, func(r *raft.Raft) { r.AddVoter(n.ID, s.homes[n.Index], 0, time.Second) })
			s.allowRewarming(1)
		}
	})
}

// reconfigure asks each leader in turn, until one has the change and commits after it.
func (s *stage) reconfigure(subject *node, wantVoter bool, ask func(*raft.Raft)) {
	done := func(leader *node) bool {
		return wantVoter == slices.ContainsFunc(leader.Raft().GetConfiguration().Configuration().Servers,
			func(server raft.Server) bool { return server.ID == subject.ID && server.Suffrage == raft.Voter })
	}
	for deadline := time.Now().Add(s.stuckAfter()); time.Now().Before(deadline); {
		leader := s.awaitLeader()
		if done(leader) {
			s.awaitLeader()
			return
		}
		ask(leader.Raft())
	}
	s.unplanned = true
}
