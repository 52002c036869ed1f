package compared

import (
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// The moves in this file need a whole group, and so only open an episode.

func (p *planner) restoreBackup() {
	p.add(fault.Restored, theLeader, "restore a backup", func(s *stage, leader *node) {
		if err := leader.RestoreBackup("load", "restored", 0); err != nil {
			s.note("Restore on %s: %v", leader.ID, err)
			s.unplanned = true
		}
	})
}

// relapse fails a follower's writes until raft has stepped back beyond the start of the leader's
// log. The follower is then sent a snapshot that ends before its own log does.
func (p *planner) relapse() {
	if p.rand.IntN(2) == 0 {
		p.restoreBackup()
	} else {
		p.add(fault.Snapshotted, theLeader, "take a snapshot on the leader", (*stage).snapshot)
	}
	p.atOnce = true
	p.add(fault.Relapsed, nextFollower, "the disk of follower 1 fails log writes until it is sent the snapshot", func(s *stage, n *node) {
		s.awaitWrites(1, s.stuckAfter())
		s.awaitFollowers()
		n.Disk.Fail()
		s.writesFailed = true
		applied := n.Raft().AppliedIndex()
		time.Sleep(2*usualGap + 2*s.shape.rtt)
		s.lastCommit().leader.Unwedge() // or stock raft might send that follower nothing more
		// Stock raft installs that snapshot and goes back. The plugin may refuse it, and the fault must last no longer for that.
		sent := func() bool { return n.Raft().AppliedIndex() < applied || n.SnapshotLoops() }
		for began := time.Now(); !sent() && time.Since(began) < s.stuckAfter(); {
			time.Sleep(usualGap)
		}
		n.Disk.Repair()
		s.awaitFollowers()
	})
}

// recoverFollowers counts as harm to the old leader, which is no member until it is mended.
func (p *planner) recoverFollowers() {
	p.harm(fault.Recovered, theLeader, "cut the leader off, and give the followers RecoverCluster", func(s *stage, old *node) func() {
		// RecoverCluster takes whatever it finds for committed, so the followers' disks must end alike.
		old.Disk.Hang()
		time.Sleep(usualGap + 2*s.shape.rtt)
		survivors, heal := s.Without(old), s.cut(old, s.Without(old), simnet.Both, fault.BothWays)
		old.Disk.Repair()
		for _, n := range survivors {
			s.end(n, fault.Killed)
		}
		last, _ := survivors[0].LastEntry()
		s.backedOut = slices.ContainsFunc(survivors, func(n *node) bool { index, _ := n.LastEntry(); return index != last })
		for _, n := range survivors {
			if s.backedOut {
				n.Restart()
			} else {
				n.Recover(survivors...)
			}
			s.allowRestart()
		}
		clear(s.stalled)
		s.allowSpareConnections(theLeader)
		s.awaitLeader()
		return func() {
			heal()
			s.reconfigure(old, true, func(r *raft.Raft) { r.AddVoter(old.ID, s.homes[old.Index], 0, time.Second) })
			s.allowRewarming(1)
		}
	})
}

// revert lets a server forget only the votes and entries that every other has by then.
func (p *planner) revert() {
	who, age := p.anyone(), oneOf(p.rand, 200*ms, 2*time.Second)
	p.add(fault.Reverted, who, fmt.Sprintf("put %v back to an image that is %v old, as a follower", who, age), func(s *stage, n *node) {
		image := n.Image()
		if who == theLeader {
			s.transfer(n, s.cast(nextFollower))
		}
		time.Sleep(age)
		if s.backedOut = s.awaitLeader() == n; s.backedOut {
			return
		}
		s.end(n, fault.Killed)
		s.awaitWrites(3, s.stuckAfter())
		time.Sleep(usualGap + 2*s.shape.rtt)
		n.Revert(image)
		s.allowRestart()
	})
}
