package paxos_test

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// nearby runs a test on three replicas at an RTT of 2 ms, where a handshake is far
// quicker than Et, and a pause of 200 ms far longer.
func nearby(t *testing.T, seed uint64, test func(c *cluster, leader int)) {
	t.Helper()
	simulate(t, 3, seed, tuning.Config{}, 2*ms, func(c *cluster) { test(c, c.settle()) })
}

// pauseLeader stops whoever leads for 200 ms, again and again.
func (c *cluster) pauseLeader(times int) {
	for range times {
		host := c.hosts[c.leader()]
		host.Pause()
		time.Sleep(200 * ms)
		host.Resume()
		time.Sleep(2 * time.Second)
	}
}

// replace harms the leader, and returns how long the cluster was without one.
func (c *cluster) replace(harm func(*cluster, int), want heartbeat.Cause) time.Duration {
	c.t.Helper()
	leader, began := c.settle(), time.Now()
	harm(c, leader)
	c.put(c.inLine(leader)[0], "key", "value", time.Second)
	c.wantViewChanges(1)
	if got := c.replica(c.leader()).Status().Heartbeat.LastCause; got != want {
		c.t.Errorf("the cause is %q, want %q", got, want)
	}
	_, _, elected := c.events()
	return elected[0].Sub(began)
}

func TestKilledLeaderIsReplacedSoonerThanOneWithoutPower(t *testing.T) {
	for seed := range uint64(5) {
		var killed, crashed, killedAfterPauses time.Duration
		nearby(t, seed, func(c *cluster, _ int) { killed = c.replace((*cluster).kill, heartbeat.CauseRefused) })
		nearby(t, seed, func(c *cluster, _ int) { crashed = c.replace((*cluster).crash, heartbeat.CauseSilent) })
		nearby(t, seed, func(c *cluster, _ int) {
			c.pauseLeader(3)
			killedAfterPauses = c.replace((*cluster).kill, heartbeat.CauseRefused)
		})
		t.Logf("killed %v, after pauses %v, without power %v", killed, killedAfterPauses, crashed)
		if max(killed, killedAfterPauses) >= crashed {
			t.Errorf("seed %d: a killed leader was not replaced sooner", seed)
		}
	}
}

func TestRepeatedPausesChangeAtMostOneView(t *testing.T) {
	for seed := range uint64(5) {
		nearby(t, seed, func(c *cluster, _ int) {
			c.pauseLeader(8)
			if views, _, _ := c.events(); views > 1 {
				c.t.Errorf("seed %d: %d view changes", seed, views)
			}
			// Else the pauses were learned as freezes, which would slow every failover.
			c.replace((*cluster).crash, heartbeat.CauseSilent)
			if a := c.replica(c.leader()).Status().Heartbeat.Allowances; a.Pause <= 200*ms || a.Freeze != 0 {
				c.t.Errorf("seed %d: the allowances are %+v, want one for pauses only", seed, a)
			}
		})
	}
}

func TestProbesAreNotLogged(t *testing.T) {
	nearby(t, 1, func(c *cluster, _ int) {
		c.pauseLeader(1) // so that the next ones are waited for
		follower := c.hosts[c.inLine(c.settle())[0]]
		dials := follower.Traffic().Dials
		c.pauseLeader(3)
		if probes := follower.Traffic().Dials - dials; probes < 3 {
			c.t.Errorf("%d probes in 3 pauses", probes)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if len(c.logged) > 0 {
			c.t.Errorf("the replicas logged %q", c.logged)
		}
	})
}
