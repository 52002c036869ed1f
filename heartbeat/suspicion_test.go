package heartbeat

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func TestFollowSuspectsALeaderThatNeverSpeaks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 3, nil)
		g.nodes[1].Follow("n0", 0)
		time.Sleep(900 * ms)
		g.wantSuspected(false, 1)
		g.nodes[1].Follow("n0", 0) // no sign of life
		time.Sleep(101 * ms)
		g.wantSuspected(true, 1)
		g.wantSuspected(false, 2)
	})
}

func TestFollowLeavesAKnownLeader(t *testing.T) {
	led(t, 3, nil, func(g *group) {
		for _, n := range g.nodes {
			n.Follow("n2", 0)
			n.Follow("n2", 1)
			n.Follow("", 2)
			if s := n.Suspicion(); s.Term != 1 || s.Leader != "n0" || s.Resigned {
				g.Errorf("%s: %+v", n.cfg.ID, s)
			}
		}
	})
}

func TestFollowHandsOverAnEarlierRunsTerm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 3, nil)
		for _, n := range g.nodes {
			n.Follow("n0", 7)
		}
		time.Sleep(100 * ms)
		g.wantSuspected(true, 0, 1, 2)
		former, _ := g.nodes[0].StandAt()
		if next, _ := g.nodes[1].StandAt(); !next.Before(former) || g.nodes[0].Lead(7, nil) {
			g.Error("the former leader kept its term, or the first place in line")
		}
	})
}

func TestAgreedTakesAQuorumWithThisNode(t *testing.T) {
	led(t, 5, nil, func(g *group) {
		for cut := 1; cut <= 3; cut++ {
			g.net.Cut(g.hosts[0], g.hosts[cut], simnet.UDP)
			time.Sleep(time.Second)
			for i, n := range g.nodes {
				if got, want := n.Suspicion().Agreed(), cut == 3 && i >= 1 && i <= 3; got != want {
					g.Errorf("with %d followers cut off, n%d has Agreed %v", cut, i, got)
				}
			}
		}
	})
}

func TestVotersStandATurnApart(t *testing.T) {
	led(t, 5, nil, func(g *group) {
		g.peers[4].NonVoter = true
		for _, n := range g.nodes {
			g.must(n.SetPeers(g.peers))
		}
		time.Sleep(time.Second)
		if _, ok := g.nodes[1].StandAt(); ok {
			g.Error("a node would stand against a live leader")
		}
		crash := time.Now()
		g.hosts[0].Crash()
		time.Sleep(500 * ms)
		ranks := map[int]bool{}
		for _, n := range g.nodes[1:4] {
			s := n.Suspicion()
			at, ok := n.StandAt()
			// Et is at its floor of 50 ms, and the last heartbeat was a little earlier.
			if wait := at.Sub(crash) - time.Duration(s.Rank)*54*ms; !ok || wait < 35*ms || wait > 51*ms || ranks[s.Rank] {
				g.Errorf("%s of rank %d stands %v after the crash", n.cfg.ID, s.Rank, at.Sub(crash))
			}
			ranks[s.Rank] = true
		}
		if _, ok := g.nodes[4].StandAt(); ok {
			g.Error("a non-voter would stand")
		}
	})
}

func TestANodeThatHandedOverStandsLastForAWhile(t *testing.T) {
	for after, last := range map[time.Duration]bool{time.Second: true, 61 * time.Second: false} {
		led(t, 3, func(i int, cfg *Config) { cfg.Priority = -i }, func(g *group) {
			g.nodes[0].Resign(true)
			g.nodes[1].Lead(2, nil)
			time.Sleep(after)
			g.hosts[1].Crash()
			time.Sleep(100 * ms)
			resigned, ok := g.nodes[0].StandAt()
			other, _ := g.nodes[2].StandAt()
			if !ok || resigned.After(other) != last || (g.nodes[2].Suspicion().Rank == 0) != last {
				g.Errorf("after %v, n0 stands %v after n2, which has %+v", after, resigned.Sub(other), g.nodes[2].Suspicion())
			}
		})
	}
}
