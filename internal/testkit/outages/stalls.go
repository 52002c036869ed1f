package outages

import (
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

const longStall = 30 * time.Second

// stalledLeaders are the outages in which the leader answers every heartbeat, and does no work.
func stalledLeaders() []Outage {
	disk := Outage{Name: "The leader's disk hangs", Target: 750 * ms, Mapped: true, strike: func(t *trial) { t.leader.Disk.Hang() }}
	machine := Outage{Name: "The leader's state machine blocks for 30 s", Target: 750 * ms, Mapped: true, strike: func(t *trial) {
		t.leader.FSM().Hang(longStall)
		t.blocked = time.Now().Add(longStall + time.Second)
	}}
	replay := Outage{Name: "All restart, and the first replays for 20 s", Target: time.Second, Mapped: true, strike: restartWithSlowReplay}
	stream := Outage{Name: "Only the connection for entries dies", Target: time.Second, Mapped: true, strike: func(t *trial) {
		followers := t.shuffledFollowers()
		fault.Killed.Inflict(followers[:t.spare()]...)
		t.sleepAbout(3 * time.Second)
		t.Net.DropBusiestStream(t.leader.Host, followers[t.spare()].Host)
	}}
	// The leader first tries a new connection, and allows for loss: half of raft's lease, which is 1.25 s here.
	narrow := Outage{Name: "The leader's path drops large packets", Target: 2500 * ms, Mapped: true, strike: narrowLeadersPath}
	return slices.Concat(disk.inEveryGroup(10), machine.inEveryGroup(10), []Outage{
		disk.afterIdling(), machine.afterIdling(),
		disk.by("for 4 s, with the term and the vote", func(t *trial) { t.leader.Disk.Stall(4 * time.Second) }),
		// The leader hands over after five HeartbeatTimeouts.
		disk.withoutStore().within(27 * time.Second),
		replay, replay.withVoters(5),
		stream, stream.withVoters(5), stream.farApart(12),
		narrow, narrow.withVoters(5), narrow.farApart(16),
	})
}

// restartWithSlowReplay slows the server with the lowest ID, which is first in line after a start.
func restartWithSlowReplay(t *trial) {
	const entries, replay = 2000, 20 * time.Second
	for range entries {
		t.leader.Raft().Apply([]byte("old=1"), 0)
	}
	must(t.leader.Raft().Barrier(0).Error())
	t.Nodes[0].ApplyTime = replay / entries
	restartAll(fault.Killed, time.Second)(t)
}

func narrowLeadersPath(t *trial) {
	const mtu = 1400
	for _, f := range t.followers {
		t.Net.SetLink(t.leader.Host, f.Host, simnet.Link{Delay: t.rtt / 2, MaxSegment: mtu})
	}
	t.leader.Raft().Apply(append([]byte("large="), make([]byte, mtu)...), 0)
	time.Sleep(ms)
}
