package leader

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/ledger"
	"github.com/raftdynatune/raft-dynatune/internal/timeouts"
	"github.com/raftdynatune/raft-dynatune/internal/work"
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
		g.gate.setMembers([]ledger.Member{{ID: "voter", Voter: true}, {ID: "other", Voter: true}}, true, time.Now())

		var voter ledger.Voter
		var mark heartbeat.Mark
		answer := func(d time.Duration) heartbeat.Ack {
			time.Sleep(step)
			now := time.Now()
			voter.Promise("leader", term, true, now, d)
			mark++
			return heartbeat.Ack{From: "voter", Term: term, OK: true, Mark: mark, Sent: now, Promise: ledger.Worth(d, 0), Retracts: voter.Retract(now, d)}
		}
		g.Acked(answer(time.Second))
		overtaken := answer(400 * time.Millisecond)
		for range 2 {
			ack := answer(50 * time.Millisecond)
			g.Acked(ack)
			voter.Retracted("leader", term, ack.Sent)
		}
		g.Acked(overtaken)

		time.Sleep(time.Until(voter.Until()))
		if now := time.Now(); g.gate.advance(now) {
			t.Errorf("the voter is free to vote, and the gate stays open for %v more", g.gate.heldUntil.Sub(now))
		}
	})
}

// A silentLayer carries no datagram.
type silentLayer struct {
	Layer
	marks atomic.Uint64
}

func (*silentLayer) Lead(uint64, []byte) bool { return true }
func (*silentLayer) Ping(string)              {}
func (*silentLayer) Status() heartbeat.Status { return heartbeat.Status{} }
func (l *silentLayer) Mark() heartbeat.Mark   { return heartbeat.Mark(l.marks.Add(1)) }

// slowHandshake answers raft's heartbeats only after a handshake, and the plugin's after a round trip.
type slowHandshake struct {
	Calls
	rtt time.Duration
}

func (c slowHandshake) Heartbeat(to raft.Server, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	time.Sleep(c.rtt)
	return c.Own(to, req, resp)
}

func (c slowHandshake) Own(_ raft.Server, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	time.Sleep(c.rtt)
	*resp = raft.AppendEntriesResponse{Term: req.Term, Success: true}
	return nil
}

// The plugin's calls can take every pooled connection, so raft's may have to open one.
func TestHeartbeatOnANewConnectionDoesNotCostRaftsLease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const lease, rtt = 500 * time.Millisecond, 300 * time.Millisecond
		group, voter := work.New(), raft.Server{ID: "voter"}
		g := Begin(Config{
			Lease: lease, Timeouts: func() timeouts.Pair { return timeouts.Pair{Heartbeat: time.Second} },
			Layer: new(silentLayer), Calls: slowHandshake{rtt: rtt}, Work: group, On: func() bool { return true },
		}, 2, raft.RPCHeader{ID: []byte("leader"), Addr: []byte("leader")}, []raft.Server{{ID: "leader"}, voter}, true)
		defer group.Wait(time.Minute)
		defer group.Stop()
		for range 5 {
			began := time.Now()
			var resp raft.AppendEntriesResponse
			if err := g.AppendEntries(voter.ID, voter.Address, g.request, &resp); err != nil || !resp.Success || time.Since(began) >= lease {
				t.Fatalf("raft got success %v and error %v after %v", resp.Success, err, time.Since(began))
			}
		}
	})
}
