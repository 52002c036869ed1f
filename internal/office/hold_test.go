package office

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/lease"
)

const ms = time.Millisecond

func at(d time.Duration) time.Time { return time.Unix(1, 0).Add(d) }

// newGate returns one of five voters, with a non-voter beside them.
func newGate() *gate {
	g := &gate{raftLease: 400 * ms, guarded: true, heldUntil: at(0)}
	g.setMembers([]lease.Member{{ID: "a", Voter: true}, {ID: "b", Voter: true}, {ID: "c", Voter: true}, {ID: "d", Voter: true}, {ID: "n"}}, true, at(0))
	return g
}

func TestGateIsOpenWhileAQuorumOfVotersIsUnderPromise(t *testing.T) {
	g := newGate()
	g.promises.Credit("a", at(0), time.Second)
	g.promises.Credit("n", at(0), time.Second)
	if g.advance(at(0)) {
		t.Error("a non-voter opened it")
	}
	g.promises.Credit("b", at(0), 500*ms)
	g.shut(at(0))
	g.shut(at(150 * ms)) // a retry
	for when, want := range map[time.Duration]bool{99 * ms: false, 100 * ms: true, 200 * ms: true, 500 * ms: false} {
		if g.advance(at(when)) != want {
			t.Errorf("at %v, want open %v", when, want)
		}
	}
}

func TestGateRefusesOnlyToSaveALeaseThatStockWouldKeep(t *testing.T) {
	g := newGate()
	want := func(id string, kind answerKind, now, when time.Duration) {
		t.Helper()
		if got, ok := g.refuseAt(id, kind, at(now)); ok != (when > 0) || ok && got != at(when) {
			t.Errorf("got %v, %v; want %v", got.Sub(at(0)), ok, when)
		}
	}
	g.offered("a", at(10*ms))
	want("a", appendAnswer, 10*ms, 0) // no quorum has answered
	g.offered("b", at(10*ms))
	want("a", appendAnswer, 10*ms, 300*ms)
	want("a", heartbeatAnswer, 10*ms, 398*ms)
	want("a", snapshotAnswer, 10*ms, 0)
	want("n", appendAnswer, 10*ms, 0)
	for _, id := range []string{"a", "b"} {
		g.offered(id, at(600*ms))
		g.passed(id, at(600*ms))
		g.promises.Credit(id, at(500*ms), 50*ms) // run out on arrival
	}
	g.advance(at(600 * ms))
	want("a", appendAnswer, 600*ms, 0) // it has been shut for too long
}
