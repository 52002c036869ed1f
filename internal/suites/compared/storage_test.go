package compared

import (
	"fmt"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

func (p *planner) slowDisk() {
	who, latency := p.anyone(), oneOf(p.rand, 5*ms, 80*ms, 400*ms)
	p.harm(fault.DiskSlowed, who, fmt.Sprintf("the disk of %v takes %v", who, latency), func(s *stage, n *node) func() {
		n.Disk.SetLatency(latency)
		s.allowHandover(n)
		if latency >= 10*ms { // the least gain for which Rebalance moves the lead
			s.slowed = append(s.slowed, handover{string(n.ID), time.Now().Add(s.shape.rebalance)})
		}
		return n.Disk.Repair
	})
}

// slowVotes then gives the servers something to vote on.
func (p *planner) slowVotes() {
	who, latency := oneOf(p.rand, nobody, nobody, p.follower()), oneOf(p.rand, 10*ms, 60*ms, 200*ms)
	p.add(fault.VotesSlowed, who, fmt.Sprintf("writes of the term and the vote take %v on %s", latency, orEveryNode(who)), func(s *stage, target *node) {
		s.voteWrite = max(s.voteWrite, latency)
		for _, n := range s.orEveryNode(target) {
			n.Disk.SetVoteLatency(latency)
		}
	})
	oneOf(p.rand, p.end, p.restart, p.isolate)(theLeader)
}

func (p *planner) hangDisk() { p.hang(p.anyone()) }

func (p *planner) hang(who role) {
	p.harm(fault.DiskHung, who, fmt.Sprintf("the disk of %v hangs", who), func(s *stage, n *node) func() {
		if who == theLeader {
			s.hungDisk = true
			s.allowHiddenHang()
		}
		n.Disk.Hang()
		return n.Disk.Repair
	})
}

func (p *planner) stallDisks() {
	p.stallPart(fault.DiskStalled, "disk", func(n *node, length time.Duration) { n.Disk.Stall(length) })
}

func (p *planner) stallMachines() {
	p.stallPart(fault.ApplyHung, "state machine", func(n *node, length time.Duration) { n.FSM().Hang(length) })
}

// stallPart waits for the stall to end, so that it takes no voter from a quorum.
func (p *planner) stallPart(k fault.Kind, part string, stall func(*node, time.Duration)) {
	who, length := oneOf(p.rand, theLeader, theLeader, nobody, p.follower()), oneOf(p.rand, 400*ms, 800*ms, 2*time.Second, 4*time.Second)
	p.add(k, who, fmt.Sprintf("the %s stalls for %v on %s", part, length, orEveryNode(who)), func(s *stage, target *node) {
		if target != nil {
			s.allowHandover(target)
		}
		for _, n := range s.orEveryNode(target) {
			stall(n, length)
		}
		began := time.Now()
		time.Sleep(length)
		if who >= nextFollower && s.Leader() == target { // it has succeeded a leader that an earlier move struck
			s.grants = append(s.grants, grant{allowance: defeatedSuccessor, figure: outage, amount: length.Seconds(), until: began})
		}
	})
}

// fillDisks may strike several at once, since replicas fill their disks at the same pace.
func (p *planner) fillDisks() {
	victims := []role{p.anyone()}
	if p.shape.spare() > 1 && p.rand.IntN(3) > 0 {
		// Finding the leader takes a write, which would put a follower that had failed behind.
		second := p.follower()
		victims = []role{p.anyone(), second}
	}
	p.makeRoom(len(victims))
	for i, who := range victims {
		p.atOnce = i > 0
		p.harm(fault.DiskFilled, who, fmt.Sprintf("the disk of %v fails log writes", who), func(s *stage, n *node) func() {
			n.Disk.Fill()
			s.writesFailed = true
			return func() {
				n.Disk.Repair()
				// Raft backs off from a follower that refuses entries, by how long ago its leader was elected.
				s.awaitFollowers()
			}
		})
	}
}

func (p *planner) lag() {
	who, each := p.anyone(), oneOf(p.rand, 2*writeEvery, 8*writeEvery)
	p.harm(fault.ApplyLagged, who, fmt.Sprintf("the state machine of %v takes %v a write", who, each), func(s *stage, n *node) func() {
		s.allowHandover(n)
		n.FSM().SetApplyTime(each)
		return func() { n.FSM().SetApplyTime(0) }
	})
}

// catchUp keeps a follower away until only a snapshot can bring it up to date.
func (p *planner) catchUp() {
	k, text := fault.Snapshotted, "take snapshots"
	if size := p.shape.snapshotSize(); size > 0 {
		k, text = fault.SlowSnapshot, fmt.Sprintf("take snapshots of %d KiB", size>>10)
	}
	p.makeRoom(p.shape.spare())
	oneOf(p.rand, p.end, p.isolate)(p.follower())
	p.add(k, nobody, text, func(s *stage, _ *node) {
		s.awaitWrites(3*trailingLogs, s.stuckAfter())
		for _, n := range s.Nodes {
			go n.Raft().Snapshot()
		}
	})
	p.mend()
	if k == fault.SlowSnapshot {
		p.atOnce = true
		p.add("", nobody, "wait for the snapshot to begin", func(s *stage, _ *node) { s.awaitBulk() })
	}
}

// failRestore has raft send a follower the snapshot again.
func (p *planner) failRestore() {
	p.end(nextFollower)
	p.add(fault.Snapshotted, theLeader, "take a snapshot on the leader", func(s *stage, leader *node) {
		s.awaitWrites(3*trailingLogs, s.stuckAfter())
		s.snapshot(leader)
	})
	times := oneOf(p.rand, 1, 3)
	i := p.standing[0]
	p.standing = nil
	p.add(fault.RestoreFailed, nobody, fmt.Sprintf("restart that follower, whose next %d restores fail", times), func(s *stage, _ *node) {
		n := s.harms[0].node
		s.mend(i)
		n.FSM().FailRestores(times)
		for began := time.Now(); n.FSM().DamagedSince().IsZero() && time.Since(began) < 2*simcluster.IOTimeout; {
			time.Sleep(5 * ms)
		}
		s.backedOut = n.FSM().DamagedSince().IsZero()
		s.awaitFollowers()
	})
}

func (s *stage) snapshot(n *node) {
	r := n.Raft()
	_ = s.Within(time.Second, func() error { return r.Snapshot().Error() })
}

// endSnapshotLoops takes the next snapshot for a follower that stock raft leaves behind until then.
func (s *stage) endSnapshotLoops() {
	if leader := s.Leader(); leader != nil && slices.ContainsFunc(s.Without(leader), (*node).SnapshotLoops) {
		s.note("SNAPSHOT on %s, for a follower that is sent the last one again and again", leader.ID)
		s.looped.Store(true)
		leader.Raft().Snapshot()
	}
}

// awaitBulk waits until some host takes in a snapshot. Stock raft begins one up to 20 s later
// than the plugin, and the moves that follow must meet it on both sides.
func (s *stage) awaitBulk() {
	defer func() { s.bulkBegan = time.Now() }()
	const bulk = 32 << 10
	received := func() (sum uint64) {
		for _, n := range s.Nodes {
			sum += n.Host.Traffic().StreamBytesReceived
		}
		return sum
	}
	for began := time.Now(); time.Since(began) < 2*simcluster.IOTimeout; {
		before := received()
		if time.Sleep(20 * ms); received()-before > bulk {
			return
		}
	}
}
