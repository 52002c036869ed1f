package heartbeat

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

func halfSecondPromises(_ int, cfg *Config) { cfg.Tuning.Floor = 500 * ms }

// votesWithin reports whether node i is free in time for the vote of a transfer.
func (g *group) votesWithin(i int, term uint64, limit time.Duration) bool {
	ctx, cancel := context.WithTimeout(g.Context(), limit)
	defer cancel()
	_, done, err := g.nodes[i].AwaitVote(ctx, Vote{Candidate: "n2", Term: term, Transfer: true})
	if err == nil {
		done(term)
	}
	return err == nil
}

func TestOnlyTheRunThatWasPromisedEndsAPromise(t *testing.T) {
	for name, tc := range map[string]struct {
		from       int
		term       uint64
		anotherRun bool
		ends       bool
	}{
		"the leader":                {from: 0, term: 1, ends: true},
		"another run of the leader": {from: 0, term: 1, anotherRun: true},
		"another leader":            {from: 2, term: 1},
		"a leader of a later term":  {from: 2, term: 8},
	} {
		for says, m := range map[string]wire.Message{
			"resigns": {Kind: wire.Report, Flags: wire.ReportResigned},
			"waives":  {Kind: wire.Beat, Flags: wire.BeatWaiver, ID: 1 << 20},
		} {
			t.Run(name+" "+says, func(t *testing.T) {
				led(t, 3, halfSecondPromises, func(g *group) {
					g.hosts[0].Crash()
					if tc.anotherRun {
						g.hosts[0].Boot()
						g.start(0)
					}
					time.Sleep(50 * ms)
					m.Term = tc.term
					g.forge(tc.from, 1, m)
					if free := g.votesWithin(1, 9, 100*ms); free != tc.ends {
						g.Errorf("the voter is free: %v", free)
					}
				})
			})
		}
	}
}

// wantBound says for each node whether it still owes a promise.
func (g *group) wantBound(want ...bool) {
	g.Helper()
	for i, bound := range want {
		if left := time.Until(g.nodes[i].Suspicion().Bound); left > 0 != bound {
			g.Errorf("n%d is bound: %v, want %v", i, left > 0, bound)
		}
	}
}

func TestWordFromAnotherMembershipLiftsNoPromise(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 3, nil)
		g.hosts[2].Crash()
		g.must(g.nodes[0].SetPeers(g.peers[:2]))
		g.must(g.nodes[1].SetPeers(g.peers))
		g.resume(7, true, 0, 1)
		time.Sleep(100 * ms)
		g.wantBound(true, true)
	})
}

func TestRecoveredVoterNeitherLiftsItsPromiseNorGivesItsWord(t *testing.T) {
	for _, size := range []int{1, 2} {
		synctest.Test(t, func(t *testing.T) {
			g := newGroup(t, size, nil)
			g.nodes[0].Recovered()
			g.resume(7, true, []int{0, 1}[:size]...)
			time.Sleep(900 * ms)
			g.wantBound([]bool{true, true}[:size]...)
		})
	}
}

func TestRecoveredVoterGivesItsWordOnceItHasKnownALeader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, nil)
		g.nodes[0].Recovered()
		g.resume(7, true, 0, 1)
		time.Sleep(time.Second)
		g.nodes[1].Lead(8, nil)
		time.Sleep(100 * ms)
		g.must(g.nodes[1].Close())
		g.start(1)
		g.resume(8, true, 1)
		time.Sleep(100 * ms)
		g.wantBound(false, false)
	})
}

func TestLeaderWithoutAVoteHasNoLease(t *testing.T) {
	led(t, 3, nil, func(g *group) {
		if !g.nodes[0].HasLease(1) {
			g.Fatal("no lease while it is a voter")
		}
		g.must(g.nodes[0].SetPeers(g.peers[1:]))
		time.Sleep(100 * ms)
		if g.nodes[0].HasLease(1) {
			g.Error("it has the lease after it has removed itself")
		}
	})
}
