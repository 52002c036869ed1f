package chaos

import (
	"context"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
)

// Requests get a goroutine each, since they block while the main loop does.

func (n *nemesis) changeMembers(leader *node) {
	subject, r := n.victim(), leader.Raft()
	voters := slices.DeleteFunc(slices.Clone(n.Nodes), func(v *node) bool { return suffrage(leader, v) != raft.Voter })
	switch {
	case !slices.Contains(voters, subject):
		n.did(fault.Reconfigured, "%s: add voter %s", leader.ID, subject.ID)
		go r.AddVoter(subject.ID, n.address(subject), 0, time.Second)
	case len(voters) <= 2:
	case n.chance(0.5):
		n.did(fault.Reconfigured, "%s: remove %s", leader.ID, subject.ID)
		go r.RemoveServer(subject.ID, 0, time.Second)
	default:
		n.did(fault.Reconfigured, "%s: demote %s", leader.ID, subject.ID)
		go r.DemoteVoter(subject.ID, 0, time.Second)
	}
}

func (n *nemesis) snapshot() {
	n.did(fault.Snapshotted, "snapshot everywhere")
	for _, each := range n.Nodes {
		go each.Raft().Snapshot()
	}
}

func (n *nemesis) transfer(leader *node) {
	if voters := n.peers(leader, raft.Voter); len(voters) > 0 {
		n.transferTo(leader, voters[0])
	}
}

func (n *nemesis) transferTo(leader, target *node) {
	r := leader.Raft()
	if n.marked = target; leader.Stock { // it has no witness
		n.transfers.begin(leader, r.CurrentTerm(), target.ID)
	}
	n.did(fault.Transferred, "%s: transfer leadership to %s", leader.ID, target.ID)
	go r.LeadershipTransferToServer(target.ID, n.address(target))
}

// drain stops the server if Drain says that it may, and reports whether it did.
func (n *nemesis) drain(victim *node) bool {
	if victim.Stock || !victim.Running() {
		return false
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Second+10*n.shape.rtt)
	defer cancel()
	n.note("drain %s", victim.ID)
	if err := victim.Watcher().Drain(ctx); err != nil {
		n.note("%s: %v", victim.ID, err)
		return false
	}
	n.did(fault.Drained, "stop %s, which is drained", victim.ID)
	victim.Stop()
	return true
}

func (n *nemesis) switchMode(victim *node) {
	n.setMode(victim, oneOf(n.rand, dynatune.ModeOn, dynatune.ModeOn, dynatune.ModeObserve, dynatune.ModeOff))
}

// setMode holds for later starts too.
func (n *nemesis) setMode(victim *node, mode dynatune.Mode) {
	m := &n.machines[victim.Index]
	if victim.Stock || n.keptOn || m.mode == mode {
		return
	}
	if m.mode == dynatune.ModeOn {
		m.leftOn = time.Now()
	}
	m.mode = mode
	if err := victim.Transport().SetMode(mode); err != nil {
		panic(err)
	}
	n.did(fault.ModeSwitched, "set %s to mode %v", victim.ID, mode)
}

func (n *nemesis) setModes(mode dynatune.Mode) {
	for _, each := range n.Nodes {
		n.setMode(each, mode)
	}
}

// upgrade restarts a stock node with the plugin on.
func (n *nemesis) upgrade(victim *node) {
	n.clear(victim)
	m := &n.machines[victim.Index]
	victim.Stock, m.mode, m.upgraded = false, dynatune.ModeOn, time.Now()
	victim.Restart()
	n.did(fault.Upgraded, "restart %s with the plugin", victim.ID)
}

// rollBack restarts the followers without the plugin, once their promises have run
// out. None of them is on.
func (n *nemesis) rollBack(leader *node) {
	time.Sleep(heartbeat.MaxPromise)
	for _, each := range n.shuffled(n.Without(leader)) {
		if m := &n.machines[each.Index]; !each.Stock {
			n.clear(each)
			if m.upgraded.IsZero() {
				m.rolledBack = time.Now()
			}
			each.Stock, m.mode = true, dynatune.ModeOff
			n.did(fault.RolledBack, "take the plugin off %s", each.ID)
			n.reboot(each)
			n.sleep(0, 50*ms)
		}
	}
}

// switchOn takes the nodes one by one, in any order, and now and then leaves one out.
func (n *nemesis) switchOn(leader *node) {
	order := n.shuffled(n.Nodes)
	if n.chance(0.5) {
		order = append([]*node{leader}, n.shuffled(n.Without(leader))...)
	}
	gap := oneOf(n.rand, ms, 50*ms, 300*ms)
	for _, each := range order {
		switch {
		case n.chance(0.05):
		case !each.Stock:
			n.setMode(each, dynatune.ModeOn)
		case each != leader:
			n.upgrade(each)
		}
		n.sleep(0, gap)
	}
	n.totals.Did(fault.RolledOut)
}
