package outages

import (
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// unfitServers are the outages in which the server that leads, or would lead next, cannot serve.
func unfitServers() []Outage {
	mute := Outage{Name: "The leader crashes; the next in line cannot dial", Target: 300 * ms, Mapped: true, strike: failLeaderOfMuteHeir}
	busy := Outage{Name: "The leader crashes; the next in line lags 10 s", Target: 300 * ms, Mapped: true, strike: failLeaderOfBusyHeir}
	snapshot := Outage{
		Name: "The leader cannot open a snapshot (5 voters)", Target: 10 * time.Second, Mapped: true,
		group: group{voters: 5, trailingLogs: 5}, strike: spoilNeededSnapshot,
	}
	return []Outage{
		mute, mute.withGivenKeys(), mute.withVoters(5), mute.farApart(10),
		busy, busy.withGivenKeys(), busy.withVoters(5), busy.farApart(10),
		snapshot, snapshot.withGivenKeys(),
	}
}

func failLeaderOfMuteHeir(t *trial) {
	heir := t.followers[0]
	fault.Cut(t.Net, heir.Host, t.Without(heir), simnet.Dials, fault.Outward)
	// Connections that it has pooled would hide the fault.
	heir.Inner().CloseStreams()
	t.sleepAbout(3 * time.Second)
	t.killLevelLeader()
}

// killLevelLeader crashes the leader when the followers' logs are level. If the heir
// alone had the last entry, raft could elect no other server.
func (t *trial) killLevelLeader() {
	t.quiet.Store(true)
	defer t.quiet.Store(false)
	t.await("the logs are level", func() bool {
		return !slices.ContainsFunc(t.followers, func(n *node) bool { return n.Raft().LastIndex() < t.leader.Raft().LastIndex() })
	})
	t.leader.Kill()
}

// slowApply is the time for each entry of a state machine that keeps up with light writes, but not with a burst.
const slowApply = 10 * ms

// failLeaderOfBusyHeir leaves the first in line with 10 s of entries that it has stored, and not yet applied.
func failLeaderOfBusyHeir(t *trial) {
	const backlog, wait = 10 * time.Second, time.Second
	t.followers[0].FSM().SetApplyTime(slowApply)
	for range (backlog + wait) / slowApply {
		t.leader.Raft().Apply([]byte("burst=1"), 0)
	}
	t.sleepAbout(wait)
	t.killLevelLeader()
}

// spoilNeededSnapshot leaves a quorum of the leader, a follower that could send the snapshot, and one that needs it.
func spoilNeededSnapshot(t *trial) {
	behind := leaveBehind(t)
	t.leader.SpoilSnapshots()
	behind.Restart()
	t.sleepAbout(3 * time.Second)
	fault.Killed.Inflict(t.shuffled(t.Without(t.leader, behind))[:t.spare()]...)
}
