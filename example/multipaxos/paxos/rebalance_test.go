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
				for step := range time.Duration(4) { // one jump would look like a failure
					link := simnet.Link{Delay: tc.rtt / 2 * (step + 1) / 4}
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
func TestRestartOfAllTakesAFewRoundTrips(t *testing.T) {
	simulate(t, 3, 1, tuning.Config{}, ms, func(c *cluster) {
		c.put(c.settle(), "before", "kept", time.Second)
		c.restartAll(-1)
		began := time.Now()
		c.put(0, "after", "value", 150*ms)
		c.t.Logf("a write after %v", time.Since(began))
		c.wantValue(1, "before", "kept")
	})
}

func TestTmp(t *testing.T) {
	simulate(t, 3, 1, tuning.Config{}, ms, func(c *cluster) {
		l := c.settle()
		c.restartAll(l)
		began := time.Now()
		c.put((l+1)%3, "after", "value", 5000*ms)
		c.t.Logf("a write after %v", time.Since(began))
	})
}
