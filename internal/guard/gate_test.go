package guard

import (
	"errors"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

func (r *rig) transfer() {
	r.must(r.g.TimeoutNow("b", "b", new(raft.TimeoutNowRequest), new(raft.TimeoutNowResponse)))
}

func TestGateIsOpenWhileAQuorumOfVotersIsUnderPromise(t *testing.T) {
	lead(t, "abcden", func(r *rig, term *Term) {
		if r.promised("bn", time.Second); term.Gate().Open {
			r.Error("a non-voter opened it")
		}
		began := time.Now()
		want := func(when time.Duration, open bool) {
			r.Helper()
			if time.Sleep(when - time.Since(began)); term.Gate().Open != open {
				r.Errorf("at %v, want open %v", when, open)
			}
		}
		r.promised("c", 500*ms)
		r.transfer()
		want(99*ms, false)
		want(100*ms, true)
		want(150*ms, true)
		r.transfer() // a retry
		want(200*ms, true)
		want(500*ms, false)
	})
}

func TestGateIsShutAfterATransferHoweverLongTheStewardHasWaited(t *testing.T) {
	lead(t, "abc", func(r *rig, term *Term) {
		r.promised("b", time.Second)
		r.advice.transferWait = 300 * ms
		if r.transfer(); term.Gate().Open {
			r.Error("it is open as the votes begin")
		}
	})
}

func TestNoSuccessPassesAShutGateWhateverTheStewardSays(t *testing.T) {
	lead(t, "abc", func(r *rig, term *Term) {
		for what, req := range map[string]*raft.AppendEntriesRequest{"an append": entries(1), "a heartbeat": term.Request} {
			if err := r.g.AppendEntries("b", "b", req, new(raft.AppendEntriesResponse)); !errors.Is(err, ErrNoQuorum) {
				r.Errorf("%s ended with %v", what, err)
			}
		}
	})
}

func TestPipelineGivesNoSuccessThroughAShutGate(t *testing.T) {
	lead(t, "abc", func(r *rig, _ *Term) {
		if successFrom(r.openPipeline()) != "" {
			r.Error("a pipeline gave a success")
		}
	})
}

func TestStewardsRefusalMakesRaftSendAgainAtOnce(t *testing.T) {
	lead(t, "abc", func(r *rig, _ *Term) {
		r.advice.refuses = true
		var resp raft.AppendEntriesResponse
		if err := r.g.AppendEntries("b", "b", entries(1), &resp); err != nil || resp.Success || !resp.NoRetryBackoff {
			r.Errorf("got %+v and %v", resp, err)
		}
	})
}

func TestPipelineWithdrawsASuccessThatRaftHasNotTakenWhenTheGateShuts(t *testing.T) {
	for busy, want := range map[time.Duration]string{99 * ms: "b", 101 * ms: ""} {
		lead(t, "abc", func(r *rig, _ *Term) {
			r.promised("b", 100*ms)
			late := time.After(busy - ms/2)
			p := r.openPipeline()
			<-late
			if got := successFrom(p); got != want {
				r.Errorf("after %v: a success from %q, want %q", busy, got, want)
			}
		})
	}
}

// On the carrier each answer has a goroutine of its own, so one can be overtaken. The voter here is a real one.
func TestOvertakenRetractionDoesNotReviveAPromise(t *testing.T) {
	lead(t, "abc", func(r *rig, term *Term) {
		var voter lease.Voter
		epoch, reign := time.Now(), lease.Reign{Leader: "a", Term: 2}
		answer := func(d time.Duration) heartbeat.Ack {
			time.Sleep(10 * ms)
			now := time.Now()
			voter.Promise(reign, true, now, d)
			m := wire.Message{Kind: wire.Ack, Session: 1, Flags: wire.AckOK, Term: 2, TS: now.Sub(epoch), BeatTS: now.Sub(epoch), Promise: d}
			m.Set(wire.AckRetracts, voter.Retract(now, d))
			r.g.book.Receive("b", &m, epoch, now)
			return heartbeat.Ack{From: "b", Term: 2, OK: true, Sent: now, Promise: lease.Worth(d, 0), Retracts: m.Has(wire.AckRetracts)}
		}
		r.g.OnAck(answer(time.Second))
		overtaken := answer(400 * ms)
		for range 2 {
			ack := answer(50 * ms)
			r.g.OnAck(ack)
			voter.Retracted(reign, ack.Sent)
		}
		if r.g.OnAck(overtaken); !term.Gate().Open {
			r.Fatal("the voter's promise does not count")
		}

		time.Sleep(time.Until(voter.Until()))
		if gate := term.Gate(); gate.Open {
			r.Errorf("the voter is free to vote, and the gate stays open for %v more", time.Until(gate.Until))
		}
	})
}

// Raft sends a change before it shows it. The other of two voters may then be alone already, and asks nobody for a vote.
func TestLeaderOfTwoVotersCountsNoPromiseWhileItSendsAChange(t *testing.T) {
	for members, want := range map[string]bool{"ab": false, "abn": false, "abc": true} {
		lead(t, members, func(r *rig, term *Term) {
			if !r.g.View().inForce() {
				r.Fatalf("%s: the promises do not count before the change", members)
			}
			change := entries(1)
			change.Entries[0].Type = raft.LogConfiguration
			_, err := term.sending(Request{Peer: "b", Append: change})
			if r.must(err); r.g.View().inForce() != want {
				r.Errorf("%s: the promises count: %v", members, !want)
			}
		})
	}
}
