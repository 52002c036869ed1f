package chaos

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/client"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
)

// A chore would break raft's own guarantees if it were done at any moment. So it starts from a whole
// group, and checks what a careful operator would. It reports false if it had to back out.
type chore func(leader *node) bool

func (n *nemesis) chores() []chore {
	return []chore{n.restoreBackup, n.relapse, n.failRestore, n.recoverMajority, n.revert, n.drainSomeone}
}

// acts are safe among any faults.
func (n *nemesis) acts() []func() {
	return []func(){n.slowNotify, n.slowVotes, func() { n.drain(n.victim()) }}
}

// plan puts a chore and an act among the next strikes. They have a stream of their own, and
// seeds take them in turn, so that a short run has every one.
func (n *nemesis) plan(seed uint64, h *client.History, strikes int) {
	own, chores, acts := rand.New(rand.NewPCG(seed, 3)), n.chores(), n.acts()
	round, turn := int(seed)/len(chores), int(seed)%len(chores)
	n.history, n.agenda = h, make([][]func(), strikes)
	for _, item := range []func(){acts[(round+turn)%len(acts)], func() { n.do(chores[turn]) }} {
		at, r := own.IntN(strikes), rand.New(rand.NewPCG(own.Uint64(), 0))
		n.agenda[at] = append(n.agenda[at], func() {
			n.rand = r
			item()
		})
	}
}

func (n *nemesis) followAgenda() {
	if len(n.agenda) == 0 {
		return
	}
	for _, item := range n.agenda[0] {
		item()
	}
	n.agenda = n.agenda[1:]
}

func (n *nemesis) do(c chore) {
	const tries = 5
	for range tries {
		n.repair()
		if leader := n.awaitWhole(); leader == nil || c(leader) {
			return
		}
	}
}

// awaitWhole gives each server its first suffrage back, and returns the leader once all have
// caught up with it. It returns nil if they do not, which judge reports if it lasts.
func (n *nemesis) awaitWhole() *node {
	for deadline := time.Now().Add(recoveryLimit); time.Now().Before(deadline); time.Sleep(50 * ms) {
		n.restart()
		n.endSnapshotLoops()
		leader := n.Leader()
		if leader != nil && n.readmit(leader) && n.allFollow(leader, n.Nodes) {
			return leader
		}
	}
	n.note("the group does not become whole")
	return nil
}

// readmit reports whether the leader had nobody to take back.
func (n *nemesis) readmit(leader *node) bool {
	for _, each := range n.Nodes {
		add, has := leader.Raft().AddNonvoter, suffrage(leader, each)
		if each.Index < n.shape.voters && has != raft.Voter {
			add = leader.Raft().AddVoter
		} else if has != absent {
			continue
		}
		n.note("%s: take %s back", leader.ID, each.ID)
		id, addr := each.ID, n.address(each)
		_ = n.Within(time.Second, func() error { return add(id, addr, 0, time.Second).Error() })
		return false
	}
	return true
}

// allFollow reports whether the nodes soon have all that the leader has now, in its term.
func (n *nemesis) allFollow(leader *node, nodes []*node) bool {
	index, term := leader.Raft().LastIndex(), leader.Raft().CurrentTerm()
	lags := func(each *node) bool { return each.Raft().AppliedIndex() < index || each.Raft().CurrentTerm() != term }
	return n.await(4*n.shape.rtt+200*ms, func() bool { return !slices.ContainsFunc(nodes, lags) }) && n.Leader() == leader
}

func (n *nemesis) await(limit time.Duration, done func() bool) bool {
	for deadline := time.Now().Add(limit); !done(); time.Sleep(5 * ms) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// awaitEntries lets the leader's log grow by so many entries, if it can.
func (n *nemesis) awaitEntries(leader *node, count int) {
	want := leader.Raft().LastIndex() + uint64(count)
	n.await(time.Duration(count)*(n.shape.rtt+50*ms), func() bool { return leader.Raft().AppliedIndex() >= want })
}

func (n *nemesis) snapshotOn(one *node) {
	n.note("snapshot on %s", one.ID)
	r := one.Raft()
	_ = n.Within(time.Second, func() error { return r.Snapshot().Error() })
}

// restoreBackup often does so with a bare quorum, or with slow disks, so that readers meet the time
// in which only the leader has the backup.
func (n *nemesis) restoreBackup(leader *node) bool {
	if n.chance(0.5) {
		n.thin(leader)
	}
	if n.chance(0.5) {
		n.slowDisk(n.victim())
	}
	n.restoreOn(leader)
	return true
}

// restoreOn repeats a restore that was interrupted, since a server that alone got it keeps it.
// Nothing stops the leader meanwhile, at which raft would panic.
func (n *nemesis) restoreOn(leader *node) {
	var interrupted []stray
	for deadline := time.Now().Add(recoveryLimit); time.Now().Before(deadline); leader = n.Leader() {
		if leader == nil {
			time.Sleep(50 * ms)
			continue
		}
		var above uint64
		for _, each := range n.Nodes {
			index, _ := each.LastEntry()
			above = max(above, index)
		}
		began := time.Now()
		n.note("%s: restore a backup", leader.ID)
		cure := time.AfterFunc(recoveryLimit/2, func() { n.mendOvertakenRestore(leader) })
		err := n.history.Restore(leader, fmt.Sprint("backup-", began.Sub(n.began)), above)
		cure.Stop()
		if err == nil {
			n.did(fault.Restored, "%s has restored it", leader.ID)
			break
		}
		n.note("%s: %v", leader.ID, err)
		if leader.Raft().AppliedIndex() > above { // raft had begun
			interrupted = append(interrupted, stray{node: leader, from: began})
		}
		n.repair()
		time.Sleep(50 * ms)
	}
	if len(interrupted) > 0 {
		n.awaitWhole()
	}
	for _, s := range interrupted {
		s.to = time.Now()
		n.strays = append(n.strays, s)
	}
}

// mendOvertakenRestore ends a fault of stock raft's. A snapshot that began before a restore and ends after it
// makes the leader forget the restore's own, and no follower then gets past that.
func (n *nemesis) mendOvertakenRestore(leader *node) {
	if r := leader.Raft(); r.Stats()["last_snapshot_index"] != fmt.Sprint(r.AppliedIndex()) {
		n.totals.Add("stock raft's own: restores that a snapshot has overtaken", 1)
		leader.Kill()
	}
}

// relapse fails a follower's writes until raft has stepped back beyond the start of the leader's
// log. The follower is then sent a snapshot that ends before its own log does.
func (n *nemesis) relapse(leader *node) bool {
	if n.chance(0.5) {
		n.restoreOn(leader)
	} else {
		n.snapshotOn(leader)
	}
	n.marked = oneOf(n.rand, n.Without(leader)...)
	// If the follower had entries to drop and then failed to write, raft would be stuck until it restarts.
	if !n.allFollow(leader, []*node{n.marked}) {
		return false
	}
	n.marked.Disk.Fail()
	n.did(fault.Relapsed, "disk of %s fails log writes, and not deletions", n.marked.ID)
	term, first := n.lastWon(), n.marked.Raft().AppliedIndex()
	n.await(3*time.Second, func() bool { return n.marked.Raft().AppliedIndex() < first || n.Term() > term })
	n.marked.Disk.Repair()
	n.note("repair that disk")
	n.sleep(200*ms, 200*ms+8*n.shape.rtt)
	return true
}

// failRestore damages a follower's state, and replaces the leader by one that can send it entries.
// The follower restarts before it takes a snapshot, which would make the damage last and spread.
func (n *nemesis) failRestore(leader *node) bool {
	blind := func(each *node) bool { return each.Stock || !each.Tracked } // to the failure
	tracked := slices.DeleteFunc(n.shuffled(n.Without(leader)), blind)
	if len(tracked) == 0 {
		if !blind(leader) {
			n.transfer(leader)
			n.successor(n.lastWon())
		}
		return false
	}
	victim, term := tracked[0], n.lastWon()
	n.clear(victim)
	n.note("kill %s", victim.ID)
	n.awaitEntries(leader, 2*trailingLogs)
	n.snapshotOn(leader)
	n.reboot(victim)
	victim.FSM().FailRestores(oneOf(n.rand, 1, math.MaxInt, math.MaxInt, math.MaxInt))
	defer n.reboot(victim)
	if !n.await(15*time.Second, func() bool { return !victim.FSM().DamagedSince().IsZero() }) {
		return false
	}
	n.did(fault.RestoreFailed, "a restore fails on %s", victim.ID)
	oneOf(n.rand, n.crash, n.crash, n.transfer)(leader)
	n.successor(term)
	n.sleep(300*ms, 300*ms+10*n.shape.rtt)
	return true
}

// recoverMajority makes a group of a majority, while the old leader still runs and may hold its
// lease. Their disks must end alike, since RecoverCluster takes whatever it finds for committed.
func (n *nemesis) recoverMajority(leader *node) bool {
	if n.chance(0.8) { // only a group that is on has a lease
		n.setModes(dynatune.ModeOn)
		n.awaitArmed(leader)
	}
	if !n.allFollow(leader, n.Nodes) {
		return false
	}
	side := n.maroon(leader)
	survivors := n.Without(side...)
	time.Sleep(n.shape.rtt/2 + ms)
	for _, each := range survivors {
		n.clear(each)
	}
	if !endAlike(survivors) {
		return false
	}
	n.did(fault.Recovered, "RecoverCluster on %v", ids(survivors))
	n.sleep(0, oneOf(n.rand, ms, ms, 300*ms))
	for _, each := range survivors {
		n.rebootBy(each, func() { each.Recover(survivors...) })
	}
	// The rest stay cut off until the new group has an entry that they lack.
	committed := n.await(recoveryLimit, func() bool {
		next := n.Leader()
		return slices.Contains(survivors, next) && next.Write("probe", "recovered", time.Second) == nil
	})
	if !committed {
		n.history.Violate("the recovered group committed nothing in %v", recoveryLimit)
	}
	n.sleep(100*ms, 300*ms)
	n.heal()
	n.awaitWhole()
	return true
}

func endAlike(nodes []*node) bool {
	index, term := nodes[0].LastEntry()
	return !slices.ContainsFunc(nodes, func(each *node) bool {
		i, t := each.LastEntry()
		return i != index || t != term
	})
}

// revert puts a follower back to an image, often of an earlier term, and then strikes the leader
// that counts on its promise. The votes and entries that it forgets are by then on every other server.
func (n *nemesis) revert(leader *node) bool {
	victim, term := n.victim(), n.lastWon()
	image := victim.Image()
	n.note("take an image of %s", victim.ID)
	if victim == leader || n.chance(0.6) {
		oneOf(n.rand, n.transfer, n.bounce)(leader)
		n.successor(term)
	}
	n.sleep(50*ms, 500*ms)
	if n.chance(0.3) {
		n.snapshot()
	}
	if leader = n.awaitWhole(); leader == nil || leader == victim {
		return false
	}
	n.clear(victim)
	if !n.allFollow(leader, n.Without(victim)) {
		return false
	}
	n.did(fault.Reverted, "put %s back to its image", victim.ID)
	n.marked = victim
	n.rebootBy(victim, func() { victim.Revert(image) })
	n.sleep(0, oneOf(n.rand, ms, 20*ms, 200*ms))
	oneOf(n.rand, n.maroonAwhile, n.maroonAwhile, n.pause, n.bounce)(leader)
	return true
}

func (n *nemesis) drainSomeone(leader *node) bool {
	return n.drain(oneOf(n.rand, leader, oneOf(n.rand, n.Nodes...)))
}
