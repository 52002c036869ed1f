package leader

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
)

// On the carrier each answer has a goroutine of its own, so one can be overtaken between
// the layer's lock and the Reign's. The voter here is a real ledger.
func TestOvertakenRetractionDoesNotReviveAPromise(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const term, step = 2, 10 * time.Millisecond
		f := &follower{path: newPath(time.Now(), time.Second, true, time.Millisecond), server: raft.Server{ID: "voter"}}
		g := &Reign{timer: time.NewTimer(time.Hour),
			request: &raft.AppendEntriesRequest{Term: term}, kicked: make(chan struct{}, 1),
			followers: map[raft.ServerID]*follower{"voter": f}, voters: []*follower{f}, gate: gate{raftLease: time.Second, guarded: true},
		}
		g.gate.setMembers([]lease.Member{{ID: "voter", Voter: true}, {ID: "other", Voter: true}}, true, time.Now())

		var voter lease.Voter
		var mark heartbeat.Mark
		answer := func(d time.Duration) heartbeat.Ack {
			time.Sleep(step)
			now := time.Now()
			voter.Promise(lease.Reign{Leader: "leader", Term: term}, true, now, d)
			mark++
			return heartbeat.Ack{From: "voter", Term: term, OK: true, Mark: mark, Sent: now, Promise: lease.Worth(d, 0), Retracts: voter.Retract(now, d)}
		}
		g.Acked(answer(time.Second))
		overtaken := answer(400 * time.Millisecond)
		for range 2 {
			ack := answer(50 * time.Millisecond)
			g.Acked(ack)
			voter.Retracted(lease.Reign{Leader: "leader", Term: term}, ack.Sent)
		}
		g.Acked(overtaken)

		time.Sleep(time.Until(voter.Until()))
		if now := time.Now(); g.gate.advance(now) {
			t.Errorf("the voter is free to vote, and the gate stays open for %v more", g.gate.heldUntil.Sub(now))
		}
	})
}
