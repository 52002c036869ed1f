package compared

import (
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

func (p *planner) transfer() {
	k, times := transferred, oneOf(p.rand, 1, 1, 3, 5)
	if times > 1 {
		k = passedAround
	}
	for i := range times {
		to := p.follower()
		p.atOnce = i > 0
		p.add(k, theLeader, fmt.Sprint("transfer leadership to ", to), func(s *stage, leader *node) { s.transfer(leader, s.cast(to)) })
	}
}

func (p *planner) transferToTheDead() {
	p.end(p.follower())
	for range oneOf(p.rand, 1, 1, 3) {
		p.add(leftToTheDead, theLeader, "transfer leadership to that follower", func(s *stage, leader *node) {
			s.transfer(leader, s.harms[len(s.harms)-1].node)
		})
	}
}

func (s *stage) transfer(leader, to *node) {
	term := s.Term()
	leader.Raft().LeadershipTransferToServer(to.ID, s.homes[to.Index])
	if _, ok := s.AwaitElection(term, s.shape.timeout()); !ok {
		s.allowWait(failedTransfer, s.shape.lease()/4)
		s.failedTransfers++
	}
}

// dismiss counts as harm, since a smaller group can spare fewer voters.
func (p *planner) dismiss() {
	if p.reseated { // another member may sit at the address that would be struck off
		p.takeDown()
		return
	}
	who, verb := p.anyone(), oneOf(p.rand, "remove", "demote")
	p.harm(reconfigured, who, fmt.Sprint(verb, " ", who), func(s *stage, n *node) func() {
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
