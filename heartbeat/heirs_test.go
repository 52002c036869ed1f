package heartbeat

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"
)

func (g *group) wantHeirs(of int, want ...Heir) {
	g.Helper()
	if got := g.nodes[of].Heirs(); !slices.Equal(got, want) {
		g.Errorf("the heirs of n%d are %v, want %v", of, got, want)
	}
}

func TestHeirsAreTheLeadersFitVotersThatAnswer(t *testing.T) {
	led(t, 4, nil, func(g *group) {
		g.wantHeirs(0, Heir{ID: "n1"}, Heir{ID: "n2"}, Heir{ID: "n3"})
		g.wantHeirs(1)
		g.nodes[1].SetFit(false)
		g.hosts[2].Crash()
		time.Sleep(2 * time.Second)
		g.wantHeirs(0, Heir{ID: "n3"})
		g.nodes[1].SetFit(true)
		time.Sleep(time.Second)
		g.wantHeirs(0, Heir{ID: "n3"}, Heir{ID: "n1"})
		g.nodes[0].Resign(false)
		g.wantHeirs(0)
	})
}

func TestHeirIsBetterOnlyAfterRebalance(t *testing.T) {
	for _, rebalance := range []time.Duration{0, 5 * time.Second} {
		led(t, 3, func(i int, cfg *Config) { cfg.Rebalance, cfg.Priority = rebalance, i/2 }, func(g *group) {
			g.wantHeirs(0, Heir{ID: "n2"}, Heir{ID: "n1"})
			time.Sleep(3 * time.Second)
			g.wantHeirs(0, Heir{"n2", rebalance > 0}, Heir{ID: "n1"})
		})
	}
}

func TestNotedWritesShowWhichHeirsAreBetter(t *testing.T) {
	led(t, 5, func(_ int, cfg *Config) { cfg.Rebalance = time.Second }, func(g *group) {
		for range 20 {
			for id, took := range map[string]time.Duration{"n0": 100 * ms, "n1": 100 * ms, "n2": ms, "n3": ms, "n4": ms, "a stranger": ms} {
				g.nodes[0].NoteWrite(id, took)
			}
			time.Sleep(100 * ms)
		}
		g.wantHeirs(0, Heir{ID: "n1"}, Heir{"n2", true}, Heir{"n3", true}, Heir{"n4", true})
	})
}

func TestNegativeRebalanceIsRefused(t *testing.T) {
	led(t, 1, nil, func(g *group) {
		cfg := g.nodes[0].cfg
		cfg.Rebalance = -time.Second
		if _, err := New(cfg); !errors.Is(err, ErrConfig) || !strings.Contains(err.Error(), "Rebalance is -1s") {
			g.Errorf("got %v", err)
		}
	})
}

func TestLeaderThatYieldsIsNoHeirForAWhile(t *testing.T) {
	led(t, 3, nil, func(g *group) {
		g.nodes[0].Yield()
		g.nodes[2].Yield() // a follower has nothing to yield
		g.nodes[1].Lead(2, nil)
		time.Sleep(55 * time.Second)
		g.wantHeirs(1, Heir{ID: "n2"})
		time.Sleep(10 * time.Second)
		g.wantHeirs(1, Heir{ID: "n2"}, Heir{ID: "n0"})
	})
}

func TestUnfitVoterStandsLastAndStaysThereWhileItSuspects(t *testing.T) {
	led(t, 3, nil, func(g *group) {
		g.nodes[1].SetFit(false)
		g.hosts[0].Crash() // before the leader can draw up another line
		time.Sleep(200 * ms)
		g.nodes[1].SetFit(true)
		unfit, stands := g.nodes[1].StandAt()
		fit, _ := g.nodes[2].StandAt()
		if !stands || !unfit.After(fit) {
			g.Errorf("it stands: %v, %v after the other", stands, unfit.Sub(fit))
		}
	})
}
