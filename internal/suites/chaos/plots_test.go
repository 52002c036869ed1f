package chaos

import (
	"slices"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// plot chains moves so that each builds on the last, which chance alone would
// take millions of schedules to do. It favours the plot that suits the cluster.
func (n *nemesis) plot() {
	n.reseed()
	n.repair()
	if n.Leader() == nil {
		n.AwaitElection(n.lastWon(), 2*n.shape.longestTimeout())
	}
	n.sleep(100*ms, 500*ms)
	plots := []func(*node){n.desertion, n.rollOut, n.turncoat}
	if n.shape.voters >= 5 && n.shape.voters%2 == 1 { // one deserter then makes a second quorum
		plots = append(plots, n.desertion, n.desertion, n.desertion, n.desertion, n.desertion, n.desertion)
	}
	if n.shape.longestTimeout() > heartbeat.MaxPromise && n.shape.nonVoters > 0 {
		plots = append(plots, n.rollOut, n.rollOut)
	}
	n.onLeader(oneOf(n.rand, plots...))()
}

// meddle lets time pass within a plot, and now and then adds a move to it.
func (n *nemesis) meddle(least, most time.Duration) {
	if marked := n.marked; n.chance(0.08) {
		n.move()
		n.marked = marked
	}
	n.sleep(least, most)
}

// successor waits for the winner of a term after the given one, or returns nil.
func (n *nemesis) successor(term uint64) *node {
	e, _ := n.AwaitElection(term, 2*time.Second+n.shape.longestTimeout()/2)
	return e.Node
}

// awaitArmed gives the followers time to tune, and their assumed promises to run out.
func (n *nemesis) awaitArmed(leader *node) {
	trans := leader.Transport()
	for end := time.Now().Add(heartbeat.MaxPromise); trans != nil && !trans.Status().Armed && time.Now().Before(end); {
		time.Sleep(100 * ms)
	}
}

// desertion makes a new leader's lease rest on a voter whose disk lags. That voter
// then restarts, and goes over to those who have lost the leader.
func (n *nemesis) desertion(leader *node) {
	voters := n.peers(leader, raft.Voter)
	if len(voters) == 0 {
		return
	}
	if n.chance(0.8) { // only a group that is on has a lease
		n.setModes(dynatune.ModeOn)
		n.awaitArmed(leader)
	}
	n.marked = voters[0]
	if len(voters) >= 4 {
		oneOf(n.rand, n.hangDisk, n.hangDisk, n.hangDisk, n.hangDisk, n.slowDisk)(n.marked)
		n.meddle(20*ms+n.shape.rtt, 100*ms+n.shape.rtt)
	}
	term := n.lastWon()
	n.isolate(leader)
	if leader = n.successor(term); leader == nil {
		return
	}
	n.meddle(4*n.shape.rtt, 4*n.shape.rtt+time.Second)
	kept, dropped := n.thin(leader)
	if len(kept) == 0 {
		return
	}
	if n.chance(0.8) { // promises grow to cover a stall
		stall := min(n.shape.timeout(leader)*3/10, oneOf(n.rand, 600*ms, 900*ms))
		n.pauseFor(leader, stall)
		time.Sleep(stall + 2*n.shape.rtt)
	}
	n.meddle(100*ms, time.Second)
	n.isolate(kept[0])
	n.sleep(0, 5*ms)
	n.bounce(kept[0])
	n.rejoin(kept[0], dropped)
	n.sleep(700*ms, 1200*ms)
}

// rollOut switches the group off and on again, and maroons the leader while it may still count
// on answers from before.
func (n *nemesis) rollOut(leader *node) {
	n.setModes(oneOf(n.rand, dynatune.ModeObserve, dynatune.ModeOff))
	if !n.keptOn && n.chance(0.35) {
		n.rollBack(leader)
	}
	n.meddle(0, time.Second)
	n.switchOn(leader)
	n.meddle(0, min(n.shape.longestTimeout(), 3500*ms))
	n.onLeader(n.maroonAwhile)()
}

// turncoat deposes the leader, and then gives it back the address of a voter that
// has moved on, where that voter has restarted or a stranger has taken its place.
func (n *nemesis) turncoat(leader *node) {
	term := n.lastWon()
	if n.chance(0.5) {
		n.pauseFor(leader, n.shape.floor+oneOf(n.rand, 300*ms, time.Second))
	}
	side := n.maroon(leader)
	winner := n.successor(term)
	if winner == nil {
		return
	}
	n.meddle(0, 3*n.shape.rtt+50*ms)
	voters := slices.DeleteFunc(n.peers(winner, raft.Voter), func(v *node) bool { return slices.Contains(side, v) })
	if len(voters) == 0 {
		return
	}
	n.marked = voters[0]
	n.isolate(n.marked)
	oneOf(n.rand, n.usurp, n.usurp, n.usurp, n.bounce)(n.marked)
	n.join(n.marked, side)
	n.sleep(500*ms, 1500*ms)
}

// makeAnew wipes every node and bootstraps it again, as a restore from backup does.
// The old leader goes last. Only its datagrams reach the new group, since raft is
// not safe once a wiped node has taken entries from the old one.
func (n *nemesis) makeAnew() {
	n.reseed()
	last := n.Leader()
	if last == nil {
		last = n.victim()
		n.clear(last)
	}
	others := n.shuffled(n.Without(last))
	n.did(fault.MadeAnew, "stop all but %s, to make the group anew", last.ID)
	n.Net.Isolate(last.Host, simnet.TCP)
	for _, each := range others {
		// Raft never learns a non-voter's later term, which then deposes every leader.
		if each.Index >= n.shape.voters {
			n.Net.Cut(last.Host, each.Host, simnet.UDP)
		}
		n.clear(each)
	}
	n.ForgetElections()
	n.transfers.forget()
	n.sleep(0, oneOf(n.rand, 10*ms, 2*n.shape.timeout(last), 2*n.shape.timeout(last))) // it may step down meanwhile
	for _, each := range others {
		n.rebuild(each)
		n.sleep(0, 30*ms)
	}
	n.sleep(100*ms, 400*ms)
	if n.chance(0.5) {
		last.Kill() // else it says farewell
	}
	n.rebuild(last)
	n.heal()
}

func (n *nemesis) rebuild(each *node) {
	each.Rebuild()
	n.note("rebuild %s", each.ID)
}
