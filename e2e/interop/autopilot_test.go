package interop

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"
	autopilot "github.com/hashicorp/raft-autopilot"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// These tests run in virtual time, so autopilot keeps its real intervals and
// its limit of 200 ms on the last contact.

// noticeWithin is the inner transport's time-out, after which stock raft reports
// a silent peer, plus one heartbeat and one round of autopilot.
const noticeWithin = 10*time.Second + time.Second + autopilot.DefaultUpdateInterval

type flight struct {
	*testing.T
	*simcluster.Cluster
	pilot *pilot
}

// fly runs f on an armed cluster with Consul's time-outs and autopilot.
func fly(t *testing.T, voters int, f func(*flight)) {
	synctest.Test(t, func(t *testing.T) {
		c := simcluster.New(simcluster.Options{Voters: voters, RTT: 20 * time.Millisecond, Raft: simcluster.Multiply(5)})
		t.Cleanup(c.Close)
		fl := &flight{T: t, Cluster: c}
		leader := c.Settle(time.Second)
		fl.awaitArmed(c.Nodes)
		fl.pilot = startPilot(t, c, leader)
		f(fl)
		for _, violation := range c.Violations() {
			t.Error(violation)
		}
	})
}

func (fl *flight) await(what string, limit time.Duration, ok func() bool) {
	fl.Helper()
	for start := time.Now(); !ok(); time.Sleep(50 * time.Millisecond) {
		if time.Since(start) > limit {
			fl.Fatalf("waited %v for %s", limit, what)
		}
	}
}

func (fl *flight) awaitArmed(nodes []*simcluster.Node) {
	fl.Helper()
	fl.await("fast failover to be armed", time.Minute, func() bool {
		return !slices.ContainsFunc(nodes, func(n *simcluster.Node) bool { return !n.Transport().Status().Armed })
	})
}

// healthy reports whether autopilot has a verdict on n, and it is want.
func (fl *flight) healthy(n *simcluster.Node, want bool) func() bool {
	return func() bool {
		health := fl.pilot.GetServerHealth(n.ID)
		return health != nil && health.Healthy == want
	}
}

func (fl *flight) awaitVoters(nodes []*simcluster.Node) {
	fl.Helper()
	var want []raft.ServerID
	for _, n := range nodes {
		want = append(want, n.ID)
	}
	fl.await("autopilot to settle on its voters", time.Minute, func() bool {
		state := fl.pilot.GetState()
		return state.Healthy && len(state.Servers) == len(want) && slices.Equal(slices.Sorted(slices.Values(state.Voters)), want)
	})
}

// crashLeader checks that succession replaces the leader, and moves autopilot.
func (fl *flight) crashLeader() (dead *simcluster.Node) {
	fl.Helper()
	dead, term := fl.Leader(), fl.Term()
	<-fl.pilot.Stop()
	dead.Crash()
	// Raft's own timer cannot go off within its lease of 2.5 s.
	election, ok := fl.AwaitElection(term, 2*time.Second)
	if !ok || election.Node.Transport().Status().Counters.Successions == 0 {
		fl.Fatal("succession did not replace the leader")
	}
	fl.pilot = startPilot(fl.T, fl.Cluster, election.Node)
	return dead
}

func TestAutopilotFindsServersHealthy(t *testing.T) {
	for name, tc := range map[string]struct {
		prepare func(*flight)
		path    dynatune.Path
	}{
		"idle":         {func(*flight) {}, dynatune.PathUDP},
		"under writes": {func(fl *flight) { fl.WriteEvery(200 * time.Millisecond) }, dynatune.PathUDP},
		"with loss": {func(fl *flight) {
			fl.Net.SetLinks(simnet.Link{Delay: 10 * time.Millisecond, Loss: 0.05})
		}, dynatune.PathUDP},
		"with UDP blocked": {func(fl *flight) { fl.Net.Isolate(fl.Leader().Host, simnet.UDP) }, dynatune.PathCarrier},
	} {
		t.Run(name, func(t *testing.T) {
			fly(t, 3, func(fl *flight) {
				const span = 30 * time.Second
				term := fl.Term()
				tc.prepare(fl)
				time.Sleep(span)

				states, failures := fl.pilot.history()
				if len(states) < int(span/autopilot.DefaultUpdateInterval) || failures > 0 || fl.Term() != term {
					fl.Fatalf("%d states, %d failed heartbeats, term %d to %d", len(states), failures, term, fl.Term())
				}
				for i, state := range states {
					if !state.Healthy || state.FailureTolerance != 1 {
						fl.Errorf("state %d: healthy = %v, tolerates %d failures", i, state.Healthy, state.FailureTolerance)
					}
				}
				for _, peer := range fl.Leader().Transport().Status().Peers {
					if peer.Path != tc.path {
						fl.Errorf("heartbeats to %s take the path %q, want %q", peer.ID, peer.Path, tc.path)
					}
				}
			})
		})
	}
}

func TestAutopilotRemovesADeadFollower(t *testing.T) {
	fly(t, 5, func(fl *flight) {
		dead, term := fl.Followers()[0], fl.Term()
		dead.Crash()
		fl.await("the dead server to be noticed", noticeWithin, fl.healthy(dead, false))
		if tolerance := fl.pilot.GetState().FailureTolerance; tolerance != 1 {
			fl.Errorf("with one of five dead, autopilot tolerates %d more failures", tolerance)
		}
		fl.awaitVoters(fl.Without(dead))
		if peers := fl.Leader().Transport().Status().Peers; len(peers) != 3 || fl.Term() != term {
			fl.Errorf("the plugin has the peers %+v, and the term went from %d to %d", peers, term, fl.Term())
		}
	})
}

func TestAutopilotSeesAServerReturn(t *testing.T) {
	fly(t, 3, func(fl *flight) { // MinQuorum keeps it from being removed.
		n := fl.Followers()[0]
		n.Crash()
		fl.await("the dead server to be noticed", noticeWithin, fl.healthy(n, false))
		n.Restart()
		fl.await("the server to be healthy again", time.Minute, fl.healthy(n, true))
		fl.awaitArmed(fl.Nodes)
	})
}

func TestAutopilotRemovesADeadLeader(t *testing.T) {
	fly(t, 5, func(fl *flight) {
		dead := fl.crashLeader()
		fl.awaitVoters(fl.Without(dead))
	})
}

func TestAutopilotPromotesANewServer(t *testing.T) {
	fly(t, 3, func(fl *flight) {
		// Autopilot waives the stabilization time until it has run for that long.
		time.Sleep(2 * stabilization)
		newcomer, added := fl.Add(), time.Now()
		newcomer.Start()
		check(fl.T, fl.pilot.add(newcomer))
		fl.await("the newcomer to be healthy", stabilization, fl.healthy(newcomer, true))
		if role := fl.pilot.GetState().Servers[newcomer.ID].State; role != autopilot.RaftNonVoter {
			fl.Errorf("the newcomer starts as a %s", role)
		}
		fl.awaitVoters(fl.Nodes)
		if took := time.Since(added); took < stabilization {
			fl.Errorf("promoted after only %v", took)
		}

		// Of four voters, a successor needs all three that are left.
		fl.awaitArmed(fl.Nodes)
		fl.crashLeader()
	})
}
