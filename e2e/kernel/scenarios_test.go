//go:build linux

package kernel

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"
)

// A scenario is a row of the table. It harms a new cluster, and leaves it whole again.
type scenario struct {
	name string
	ipv6 bool
	// sooner says that the plugin must have a shorter median outage than stock raft.
	sooner bool
	play   func(*trial)
}

// faultLength outlasts raft's time-outs. It ends just after TCP's fourth retransmission,
// when the fifth is three seconds away.
const faultLength = 3500 * time.Millisecond

var scenarios = []scenario{
	{name: "No fault", play: func(tr *trial) { tr.measure(func() { time.Sleep(faultLength) }) }},
	{name: "The leader loses power", sooner: true, play: leaderSuffers(losePower)},
	{name: "The leader loses power, on IPv6", ipv6: true, sooner: true, play: leaderSuffers(losePower)},
	{name: "The leader reboots at once", sooner: true, play: leaderReboots},
	{name: "All hosts reboot at once", play: allReboot},
	{name: "A follower is needed just after a reboot", sooner: true, play: neededAfter(losePower)},
	{name: "A follower is needed just after a cut", sooner: true, play: neededAfter(isolate)},
	{name: "The leader moves to a new address and is needed", sooner: true, play: leaderMoves},
	{name: "UDP is blocked and the leader loses power", sooner: true, play: powerLossWithoutUDP},
	{name: "Probes are rejected and the leader pauses", play: pauseBehindAFirewall},
	{name: "The leader cannot send", sooner: true, play: leaderSuffers(mute)},
	{name: "The leader cannot receive", sooner: true, play: leaderSuffers(deafen)},
	{name: "A follower cannot hear the leader", play: followerMissesTheLeader},
	{name: "A fifth of all packets is lost", play: steadyLoss},
	{name: "A fifth is lost and the leader loses power", play: powerLossUnder(loseAFifth)},
	// These two show how much of that outage is TCP's wait before it retransmits.
	{name: "A fifth of UDP alone is lost and the leader loses power", sooner: true, play: powerLossUnder(loseAFifthOfUDP)},
	{name: "A fifth is lost with rto_min at 10 ms and the leader loses power", play: powerLossWithQuickRetransmissions},
	{name: "The leader's link is full", play: fullLink},
}

// leaderSuffers keeps the fault in place until writes work again.
func leaderSuffers(f fault) func(*trial) {
	return func(tr *trial) {
		leader := tr.settle()
		var heal func()
		tr.measure(func() { heal = f(tr.cluster, leader) })
		heal()
	}
}

func leaderReboots(tr *trial) {
	leader := tr.settle()
	tr.measure(func() {
		losePower(tr.cluster, leader)()
		tr.settle()
	})
}

func allReboot(tr *trial) {
	for _, h := range tr.hosts {
		h.powerOff()
	}
	tr.measure(func() {
		for _, h := range tr.hosts {
			tr.boot(h)
		}
	})
}

// neededAfter cuts one follower off just before the other returns, so nothing commits until that one counts.
func neededAfter(f fault) func(*trial) {
	return func(tr *trial) {
		followers := tr.without(tr.settle())
		bringBack := f(tr.cluster, followers[0])
		time.Sleep(faultLength + rand.N(250*time.Millisecond)) // Any point between two heartbeats to a lost follower.
		heal := isolate(tr.cluster, followers[1])
		tr.measure(bringBack)
		heal()
	}
}

func leaderMoves(tr *trial) {
	moved := tr.settle()
	var heal func()
	tr.measure(func() {
		move(tr.cluster, moved)()
		leader := tr.settle()
		others := tr.without(moved)
		heal = isolate(tr.cluster, others[slices.IndexFunc(others, func(h *host) bool { return h != leader })])
	})
	heal()
}

func powerLossWithoutUDP(tr *trial) {
	blocked := addFilter(dropUDP, tr.hosts...)
	eventually(tr.t, "heartbeats to move to the carrier", func() bool {
		return !slices.ContainsFunc(tr.hosts, func(h *host) bool {
			return slices.ContainsFunc(h.status().Peers, func(p struct{ Path string }) bool { return p.Path != "carrier" })
		})
	})
	time.Sleep(faultLength)
	tr.ready()
	leaderSuffers(losePower)(tr)
	blocked.remove()
}

// pauseBehindAFirewall makes a live leader look like a crashed one. Open connections still work.
func pauseBehindAFirewall(tr *trial) {
	leader := tr.settle()
	rejecting := addFilter(rejectConnections, leader)
	tr.measure(func() {
		resume := pause(tr.cluster, leader)
		time.Sleep(300 * time.Millisecond)
		resume()
		time.Sleep(faultLength)
	})
	if tr.system == plugin {
		tr.wantMatched(rejecting)
	}
	rejecting.remove()
}

func followerMissesTheLeader(tr *trial) {
	leader := tr.settle()
	tr.measure(func() {
		cut := addFilter(dropFrom(leader), tr.without(leader)[0])
		time.Sleep(faultLength)
		tr.wantMatched(cut)
		cut.remove()
		tr.settle()
	})
}

func steadyLoss(tr *trial) {
	loss := addFilter(loseAFifth, tr.hosts...)
	tr.measure(func() { time.Sleep(2 * faultLength) })
	tr.wantMatched(loss)
	loss.remove()
}

func powerLossUnder(rule string) func(*trial) {
	return func(tr *trial) {
		loss := addFilter(rule, tr.hosts...)
		time.Sleep(faultLength)
		if tr.system == plugin || rule != loseAFifthOfUDP { // Stock raft sends no UDP.
			tr.wantMatched(loss)
		}
		leaderSuffers(losePower)(tr)
		loss.remove()
	}
}

// Linux waits at least 200 ms before it retransmits, unless the route says otherwise.
func powerLossWithQuickRetransmissions(tr *trial) {
	for _, h := range tr.hosts {
		h.run(ip(fmt.Sprintf("route replace %s dev eth0 rto_min 10ms", netip.PrefixFrom(h.addr, 24).Masked())))
	}
	powerLossUnder(loseAFifth)(tr)
}

func fullLink(tr *trial) {
	leader := tr.settle()
	tr.measure(func() {
		heal := fillLink(tr.cluster, leader)
		time.Sleep(2 * faultLength)
		heal()
	})
}
