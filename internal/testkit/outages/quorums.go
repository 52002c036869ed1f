package outages

import (
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// lostQuorums are the outages in which the leader's process lives on, but reaches no quorum.
func lostQuorums() []Outage {
	const long = 30 * time.Second
	anyOrder, inLine := (*trial).shuffledFollowers, func(t *trial) []*node { return t.followers }
	lastFirst := func(t *trial) []*node { return []*node{t.followers[1], t.followers[0]} }
	followers := Outage{Name: "A quorum is back after 30 s down", Target: 150 * ms, Mapped: true, strike: loseFollowers(fault.Killed, long, anyOrder)}

	nobody, leader := func(*trial) *node { return nil }, func(t *trial) *node { return t.leader }
	follower := func(t *trial) *node { return t.shuffledFollowers()[0] }
	network := Outage{Name: "The network returns after 30 s", Target: 300 * ms, Mapped: true, strike: loseNetwork(long, nobody)}
	return slices.Concat(followers.inEveryGroup(12), []Outage{
		followers.by("with the first in line", loseFollowers(fault.Killed, long, inLine)),
		followers.by("with the last in line", loseFollowers(fault.Killed, long, lastFirst)),
		followers.by("after a power loss", loseFollowers(fault.PowerLost, long, anyOrder)),
		{Name: "A quorum is back after 1 s down", Target: 150 * ms, strike: loseFollowers(fault.Killed, time.Second, anyOrder)},
		{Name: "A quorum is back after 5 s down", Target: 150 * ms, strike: loseFollowers(fault.Killed, 5*time.Second, anyOrder)},
	}, []Outage{
		network, network.withGivenKeys(), network.withVoters(5), network.withVoters(7), network.farApart(10),
		// Only a datagram could announce the return. As with stock raft, the next SYN that TCP repeats finds it.
		network.withoutUDP().within(2500 * ms),
		network.by("but not for the leader", loseNetwork(long, leader)),
		network.by("but not for a follower", loseNetwork(long, follower)),
		{Name: "The network returns after 5 s", Target: 300 * ms, strike: loseNetwork(5*time.Second, nobody)},
		{Name: "The network returns after 1 s", Target: 300 * ms, Mapped: true, strike: loseNetwork(time.Second, nobody)},
		// Nothing tells such a connection from a slow one for a second.
		{Name: "Every connection dies in silence", Target: 1200 * ms, Mapped: true, strike: dropStreams},
	})
}

// loseFollowers fails every follower, and restarts just enough for a quorum, in the given order.
func loseFollowers(how fault.Kind, down time.Duration, order func(*trial) []*node) func(*trial) {
	return func(t *trial) {
		takeDown(how, t.followers...)
		t.sleepAbout(down)
		restart(order(t)[:t.spare()]...)
	}
}

// loseNetwork cuts every link, and heals all but those of the server that stays away, if any does.
func loseNetwork(cut time.Duration, staysAway func(*trial) *node) func(*trial) {
	return func(t *trial) {
		for _, n := range t.Nodes {
			t.Net.Isolate(n.Host, simnet.Both)
		}
		t.sleepAbout(cut)
		back := t.Without(staysAway(t))
		for _, n := range back {
			fault.Heal(t.Net, n.Host, back)
		}
	}
}

func dropStreams(t *trial) {
	for i, a := range t.Nodes {
		fault.DropStreams(t.Net, a.Host, t.Nodes[:i])
	}
}
