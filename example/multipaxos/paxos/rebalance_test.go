package paxos_test

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// restartAll cuts the power of all replicas, and restarts all but the absent one.
func (c *cluster) restartAll(absent int) {
	for id := range c.hosts {
		c.crash(id)
	}
	for id := range c.hosts {
		if id != absent {
			c.reboot(id)
		}
	}
}

func TestRebalanceMovesTheLeadOnlyAwayFromAFarReplica(t *testing.T) {
	for name, tc := range map[string]struct {
		rebalance, rtt time.Duration // rtt is the leader's
		views          int
		write          time.Duration
	}{
		"a far leader":            {5 * time.Second, 80 * ms, 1, 2 * ms},
		"the same, not asked for": {0, 80 * ms, 0, 80 * ms},
		"replicas that are alike": {5 * time.Second, 2 * ms, 0, 2 * ms},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 3, 1, tuning.Config{}, 2*ms, func(c *cluster) {
				c.rebalance = tc.rebalance
				c.restartAll(-1)
				leader := c.settle()
				for delay := tc.rtt / 8; delay <= tc.rtt/2; delay += tc.rtt / 8 { // one jump would look like a failure
					link := simnet.Link{Delay: delay}
					for _, id := range c.inLine(leader) {
						c.net.SetLink(c.hosts[leader], c.hosts[id], link)
						c.net.SetLink(c.hosts[id], c.hosts[leader], link)
					}
					time.Sleep(50 * ms)
				}
				c.put(leader, "before", "kept", time.Second)
				time.Sleep(4 * time.Second)
				c.wantViewChanges(0)
				time.Sleep(70 * time.Second) // by when the old leader could come back
				c.wantViewChanges(tc.views)
				c.put(c.leader(), "after", "value", tc.write)
				c.wantValue(leader, "before", "kept")
			})
		})
	}
}

// The owner of the last view resigns it as it starts, so nobody waits for a time-out.
func TestQuorumThatRestartsElectsWithinAFewRoundTrips(t *testing.T) {
	for name, tc := range map[string]struct {
		outage func(c *cluster, leader int)
		within time.Duration
	}{
		"all":                {func(c *cluster, _ int) { c.restartAll(-1) }, 150 * ms},
		"all but a follower": {func(c *cluster, leader int) { c.restartAll((leader + 2) % 3) }, 150 * ms},
		"one of two followers that were down": {func(c *cluster, leader int) {
			c.crash((leader + 1) % 3)
			c.crash((leader + 2) % 3)
			time.Sleep(30 * time.Second)
			c.reboot((leader + 1) % 3)
		}, 150 * ms},
		"all but the leader, which might be well": {func(c *cluster, leader int) { c.restartAll(leader) }, time.Second + 150*ms},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 3, 1, tuning.Config{}, ms, func(c *cluster) {
				leader := c.settle()
				c.put(leader, "before", "kept", time.Second)
				tc.outage(c, leader)
				began, follower := time.Now(), (leader+1)%3
				c.put(follower, "after", "value", tc.within)
				c.t.Logf("a write after %v", time.Since(began))
				c.wantValue(follower, "before", "kept")
			})
		})
	}
}

func TestFollowersThatRestartTogetherChangeNoView(t *testing.T) {
	simulate(t, 3, 1, tuning.Config{}, ms, func(c *cluster) {
		leader := c.settle()
		followers := c.inLine(leader)
		for _, id := range followers {
			c.crash(id)
		}
		for _, id := range followers {
			c.reboot(id)
		}
		time.Sleep(3 * time.Second)
		c.wantViewChanges(0)
	})
}
