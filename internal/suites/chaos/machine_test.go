package chaos

import (
	"net/netip"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
)

// A machine is what the nemesis remembers of a node across its restarts.
type machine struct {
	mode                 dynatune.Mode // off for a stock node
	leftOn               time.Time     // when it was last switched from on
	rolledBack, upgraded time.Time     // when it first became stock, and last stopped being so
	badDisk              bool
	stranger             *node          // at its address
	home                 netip.AddrPort // its address in raft's configuration
}

// lastOn returns the latest time at which the plugin was on.
func (m *machine) lastOn() time.Time {
	if m.mode == dynatune.ModeOn {
		return time.Now()
	}
	return m.leftOn
}

func (n *nemesis) pause(victim *node) {
	n.pauseFor(victim, oneOf(n.rand, 40*ms, 150*ms, 400*ms, 400*ms, 1200*ms, 3*time.Second))
}

func (n *nemesis) pauseFor(victim *node, length time.Duration) {
	time.AfterFunc(length, victim.Host.Resume)
	how := fault.Paused
	if n.chance(0.3) {
		how = fault.Frozen
	}
	how.Inflict(victim)
	n.did(how, "%s %s for %v", how.Verb(), victim.ID, length)
}

func (n *nemesis) slowDisk(victim *node) {
	latency := oneOf(n.rand, 5*ms, 80*ms, 400*ms)
	victim.Disk.SetLatency(latency)
	n.machines[victim.Index].badDisk = true
	n.did(fault.DiskSlowed, "disk of %s takes %v", victim.ID, latency)
}

func (n *nemesis) hangDisk(victim *node) {
	victim.Disk.Hang()
	n.machines[victim.Index].badDisk = true
	n.did(fault.DiskHung, "disk of %s hangs", victim.ID)
}

func (n *nemesis) hangApply(victim *node) {
	length := oneOf(n.rand, 60*ms, 300*ms, 1500*ms)
	victim.FSM().Hang(length)
	n.did(fault.ApplyHung, "the next Apply on %s takes %v", victim.ID, length)
}

// fillDisk lasts through restarts, until all is repaired.
func (n *nemesis) fillDisk(victim *node) {
	victim.Disk.Fill()
	n.did(fault.DiskFilled, "disk of %s fails log writes", victim.ID)
}

func (n *nemesis) lateTimers() {
	victims, lateness := oneOf(n.rand, n.Nodes, []*node{n.victim()}), oneOf(n.rand, 3*ms, 20*ms, 150*ms)
	for _, each := range victims {
		each.Host.SetLateness(lateness)
	}
	n.did(fault.TimersLate, "timers of %v fire %v late", ids(victims), lateness)
}

func (n *nemesis) crash(victim *node) {
	how := oneOf(n.rand, fault.PowerLost, fault.Killed)
	n.did(how, "%s %s", how.Verb(), victim.ID)
	n.countLostWrites(victim)
	how.Inflict(victim)
}

func (n *nemesis) countLostWrites(victim *node) {
	if n.machines[victim.Index].badDisk && victim.Running() {
		n.totals.Did(fault.WritesLost)
	}
}

// bounce restarts a node while the others still count on what it said.
func (n *nemesis) bounce(victim *node) {
	n.did(fault.Bounced, "kill %s", victim.ID)
	n.reboot(victim)
}

func (n *nemesis) restart() {
	for _, down := range n.Nodes {
		if !down.Running() {
			n.reboot(down)
		}
	}
}

// clear ends whatever runs at a node's address. What it has not stored is lost.
func (n *nemesis) clear(victim *node) {
	m := &n.machines[victim.Index]
	n.countLostWrites(victim)
	victim.Kill()
	if m.stranger != nil {
		m.stranger.Kill()
	}
	victim.Host.SetLateness(0)
	victim.Stop()
	if m.stranger != nil {
		m.stranger.Stop()
	}
	m.stranger, m.badDisk = nil, false
}

// slowVotes then gives the servers something to vote on.
func (n *nemesis) slowVotes() {
	victims, latency := oneOf(n.rand, n.Nodes, n.Nodes, []*node{n.victim()}), oneOf(n.rand, 10*ms, 60*ms, 250*ms)
	for _, each := range victims {
		each.Disk.SetVoteLatency(latency)
	}
	n.did(fault.VotesSlowed, "writes of the term and the vote take %v on %v", latency, ids(victims))
	n.onLeader(oneOf(n.rand, n.pause, n.bounce, n.maroonAwhile, n.transfer))()
	n.sleep(0, 6*latency)
}

// slowNotify then passes the lead around, since only a third value finds the channel full.
func (n *nemesis) slowNotify() {
	delay := oneOf(n.rand, 300*ms, 2*time.Second, 8*time.Second)
	for _, each := range n.Nodes {
		each.SetNotifyTime(delay)
	}
	n.did(fault.NotifySlowed, "every server takes %v over each value from NotifyCh", delay)
	previous := n.Leader()
	for range 4 {
		if leader := n.Leader(); leader != nil && leader != previous && previous != nil {
			n.transferTo(leader, previous)
			previous = leader
		} else {
			n.onLeader(n.transfer)()
		}
		n.sleep(4*n.shape.rtt+20*ms, 4*n.shape.rtt+200*ms)
	}
}

func (n *nemesis) reboot(victim *node) { n.rebootBy(victim, victim.Restart) }

func (n *nemesis) rebootBy(victim *node, start func()) {
	n.clear(victim)
	lastOn := n.machines[victim.Index].lastOn()
	n.keepPromises(victim)
	start()
	n.noteRestart(victim, lastOn)
	n.note("restart %s", victim.ID)
}

// keepPromises has a node start in the mode that it last had, unless a promise from
// before may still stand: HasLease assumes that it then starts on.
func (n *nemesis) keepPromises(victim *node) {
	if m := &n.machines[victim.Index]; m.mode != dynatune.ModeOn && time.Since(m.leftOn) < heartbeat.MaxPromise {
		m.mode = dynatune.ModeOn
		n.note("%s will start on", victim.ID)
	}
}

// keepOn switches every member on for good, if all have the plugin. Stock raft counts the votes
// and answers of whoever is at a member's address, and can lose writes by that.
func (n *nemesis) keepOn() bool {
	if slices.ContainsFunc(n.Nodes, func(each *node) bool { return each.Stock }) {
		return false
	}
	n.setModes(dynatune.ModeOn)
	n.keptOn = true
	return true
}

// reseat restarts two or three nodes at each other's addresses, until all is repaired.
func (n *nemesis) reseat(victim *node) {
	if !n.keepOn() {
		return
	}
	nodes := append(n.shuffled(n.Without(victim))[:oneOf(n.rand, 1, 1, 2)], victim)
	for _, each := range nodes {
		n.clear(each)
	}
	n.Reseat(nodes...)
	for _, each := range nodes {
		n.noteRestart(each, time.Now())
	}
	n.did(fault.Reseated, "restart %v, each at the address of the next", ids(nodes))
}

// sendHome leaves each node that was reseated stopped, at its own address.
func (n *nemesis) sendHome() {
	for _, each := range n.Nodes {
		if home := n.machines[each.Index].home; each.Socket() != home {
			n.clear(each)
			each.Move(home.Addr().String())
		}
	}
}

func (n *nemesis) address(of *node) raft.ServerAddress {
	return raft.ServerAddress(n.machines[of.Index].home.String())
}

// usurp puts an empty server with another ID at a node's address, until the node restarts.
func (n *nemesis) usurp(victim *node) {
	if !n.keepOn() {
		return
	}
	n.clear(victim)
	kind := oneOf(n.rand, fault.Usurped, fault.StockUsurped)
	n.machines[victim.Index].stranger = n.Usurp(victim, kind == fault.StockUsurped)
	n.did(kind, "a stranger takes the address of %s (stock: %v)", victim.ID, kind == fault.StockUsurped)
}
