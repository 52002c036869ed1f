package outages

import (
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
)

// restarts are the outages that end with a start of the leader, or of every server.
func restarts() []Outage {
	all := Outage{Name: "All servers restart", Target: 150 * ms, Mapped: true, strike: restartAll(fault.Killed, time.Second)}
	first := Outage{Name: "A new group starts", Target: 150 * ms, Mapped: true}
	// A quorum that lacks a possible holder of a lease waits out an assumed promise of 2 s.
	butOne := Outage{Name: "All restart, but one stays away", Target: 2200 * ms, Mapped: true, strike: func(t *trial) {
		restartWithout(t, t.shuffled(t.Without())[0])
	}}
	staggered := Outage{Name: "All restart, 300 ms apart", Target: 150 * ms, strike: restartInTurn}
	leader := Outage{Name: "The leader restarts while a follower is away", Target: 150 * ms, Mapped: true, strike: restartLeaderOfBareQuorum(time.Second)}
	return slices.Concat(all.inEveryGroup(12), []Outage{
		all.by("at once", restartAll(fault.Killed, 0)),
		all.by("after 30 s", restartAll(fault.Killed, 30*time.Second)),
		all.by("after a power loss", restartAll(fault.PowerLost, time.Second)),
		all.by("after a clean shutdown", restartAll(fault.Stopped, time.Second)),
		staggered, staggered.withGivenKeys(), staggered.withVoters(5),
		butOne, butOne.withGivenKeys(), butOne.withVoters(5),
		butOne.by("the leader", func(t *trial) { restartWithout(t, t.leader) }),
		first, first.withGivenKeys(), first.withVoters(5),
		// It could be a founder on an old disk, so it waits for raft's own timer, which takes up to two HeartbeatTimeouts.
		{Name: "A sole voter restarts", Target: 10 * time.Second, Mapped: true, group: group{voters: 1}, strike: all.strike},
		leader, leader.withGivenKeys(), leader.withVoters(5),
		leader.by("at once", restartLeaderOfBareQuorum(0)),
	})
}

func restartAll(how fault.Kind, down time.Duration) func(*trial) {
	return func(t *trial) {
		takeDown(how, t.Nodes...)
		time.Sleep(down)
		restart(t.Nodes...)
	}
}

func restartWithout(t *trial, absent *node) {
	takeDown(fault.Killed, t.Nodes...)
	time.Sleep(time.Second)
	restart(t.Without(absent)...)
}

// restartInTurn returns at the last start, since until then an absent server could hold a lease.
func restartInTurn(t *trial) {
	takeDown(fault.Killed, t.Nodes...)
	for _, n := range t.shuffled(t.Without()) {
		time.Sleep(300 * ms)
		n.Restart()
	}
}

func restartLeaderOfBareQuorum(down time.Duration) func(*trial) {
	return func(t *trial) {
		fault.Killed.Inflict(t.shuffledFollowers()[:t.spare()]...)
		t.sleepAbout(3 * time.Second)
		takeDown(fault.Killed, t.leader)
		t.sleepAbout(down)
		t.leader.Restart()
	}
}
