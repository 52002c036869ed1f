package outages

import (
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// secondFaults are the outages in which a server fails while the group recovers from something else.
func secondFaults() []Outage {
	leader := Outage{Name: "The leader crashes just after a follower's restart", Target: 50 * ms, Mapped: true, strike: failLeaderAfterRestart(fault.Killed, fault.Killed, 0)}
	transfer := Outage{Name: "The target of a transfer crashes", Target: 500 * ms, Mapped: true, strike: failTransfer(fault.Killed)}
	return []Outage{
		leader, leader.withGivenKeys(), leader.withVoters(5), leader.withVoters(7), leader.withoutUDP(),
		leader.farApart(10).by("by 1 s", failLeaderAfterGreeting),
		// The leader is gone before its first heartbeat. It may have been stock raft, so the configured time-out holds.
		leader.farApart(10).within(6 * time.Second),
		leader.by("from a power loss of 30 s", failLeaderAfterRestart(fault.PowerLost, fault.Killed, 30*time.Second)),
		leader.by("from a clean shutdown", failLeaderAfterRestart(fault.Stopped, fault.Killed, 5*time.Second)),
		leader.by("which took 1 s", failLeaderAfterRestart(fault.Killed, fault.Killed, time.Second)),
		leader.by("which took 30 s", failLeaderAfterRestart(fault.Killed, fault.Killed, 30*time.Second)),
		{Name: "The leader loses power just after a follower's restart", Target: 100 * ms, strike: failLeaderAfterRestart(fault.Killed, fault.PowerLost, time.Second)},
		{Name: "A follower fails just after the other's restart", Target: 50 * ms, Mapped: true, strike: failFollowerAfterRestart},
		{Name: "A follower fails just after the other reconnects", Target: 100 * ms, strike: failFollowerAfterPartition},
		{Name: "A follower fails after an unseen restart of the leader", Target: 50 * ms, strike: failFollowerAfterSilentRestart},
		transfer, transfer.withGivenKeys(), transfer.withVoters(5), transfer.farApart(10),
		transfer.by("by a power loss", failTransfer(fault.PowerLost)),
		// The successor needs 6 s to send the snapshot anew.
		{
			Name: "The leader fails while it sends a snapshot", Target: 10 * time.Second, Mapped: true,
			group: group{trailingLogs: 5, snapshotSize: 6 * snapshotRate}, strike: failLeaderDuringSnapshot,
		},
	}
}

func failLeaderAfterRestart(ofFollower, ofLeader fault.Kind, down time.Duration) func(*trial) {
	return func(t *trial) {
		follower := t.shuffledFollowers()[0]
		takeDown(ofFollower, follower)
		t.sleepAbout(down)
		follower.Restart()
		time.Sleep(200 * ms)
		ofLeader.Inflict(t.leader)
	}
}

func failLeaderAfterGreeting(t *trial) {
	follower := t.shuffledFollowers()[0]
	takeDown(fault.Killed, follower)
	follower.Restart()
	time.Sleep(time.Second)
	t.leader.Kill()
}

func failFollowerAfterRestart(t *trial) {
	followers := t.shuffledFollowers()
	takeDown(fault.Killed, followers[0])
	t.sleepAbout(30 * time.Second)
	followers[0].Restart()
	time.Sleep(200 * ms)
	followers[1].Crash()
}

func failFollowerAfterPartition(t *trial) {
	followers := t.shuffledFollowers()
	t.Net.Isolate(followers[0].Host, simnet.Both)
	t.sleepAbout(30 * time.Second)
	t.Net.HealAll()
	time.Sleep(500 * ms)
	followers[1].Crash()
}

// failFollowerAfterSilentRestart leaves the others with connections to the leader's former process.
func failFollowerAfterSilentRestart(t *trial) {
	t.Net.SetSilentEnds(true)
	takeDown(fault.Killed, t.leader)
	time.Sleep(time.Second)
	t.leader.Restart()
	time.Sleep(time.Second)
	t.Without(t.leader, t.Settle(0))[0].Kill()
}

// failTransfer fails the target once its request for votes has arrived, and before any answer has.
func failTransfer(how fault.Kind) func(*trial) {
	return func(t *trial) {
		target, term := t.shuffledFollowers()[0], t.Term()
		t.leader.Raft().LeadershipTransferToServer(target.ID, target.Addr)
		t.await("the target stands", func() bool {
			return slices.ContainsFunc(t.Without(target), func(n *node) bool { return n.Raft().CurrentTerm() > term })
		})
		how.Inflict(target)
	}
}

// snapshotRate is the bandwidth of a server that sends a snapshot, in bytes a second.
const snapshotRate = 1 << 20

func failLeaderDuringSnapshot(t *trial) {
	behind := leaveBehind(t)
	for _, n := range t.Without(behind) {
		n.Host.SetBandwidth(snapshotRate)
	}
	before := behind.Host.Traffic().StreamBytesReceived
	behind.Restart()
	t.await("the snapshot begins", func() bool { return behind.Host.Traffic().StreamBytesReceived > before+64<<10 })
	time.Sleep(t.upTo(5 * time.Second))
	t.leader.Crash()
}

// leaveBehind stops a follower until the others have compacted away the entries that it lacks.
func leaveBehind(t *trial) *node {
	behind := t.shuffledFollowers()[0]
	takeDown(fault.Killed, behind)
	time.Sleep(time.Second)
	for _, n := range t.Without(behind) {
		must(n.Raft().Snapshot().Error())
	}
	return behind
}
