package paxos_test

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/raftdynatune/raft-dynatune/example/multipaxos/paxos"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// settled runs a test on five tuned replicas at an RTT of 100 ms.
func settled(t *testing.T, test func(c *cluster, leader int)) {
	t.Helper()
	simulate(t, 5, 1, tuning.Config{}, 100*ms, func(c *cluster) { test(c, c.settle()) })
}

// inLine returns the followers in their order of succession.
func (c *cluster) inLine(leader int) (ids []int) {
	for id := range c.hosts {
		if id != leader {
			ids = append(ids, id)
		}
	}
	return ids // equal links leave the order by ID
}

func TestMinorityThatLosesTheLeaderChangesNoView(t *testing.T) {
	for _, proto := range []simnet.Proto{simnet.UDP, simnet.Both} {
		settled(t, func(c *cluster, leader int) {
			cut := c.inLine(leader)[:2]
			for _, id := range cut {
				c.net.Cut(c.hosts[leader], c.hosts[id], proto)
			}
			time.Sleep(10 * time.Second)
			c.put(leader, "key", "value", 150*ms)
			c.net.HealAll()
			c.wantValue(cut[0], "key", "value")
			c.wantViewChanges(0)
			if _, suspected, _ := c.events(); len(suspected) != 2 {
				c.t.Errorf("%d suspicions, want 2", len(suspected))
			}
		})
	}
}

func TestIsolatedFollowerReturnsQuietly(t *testing.T) {
	settled(t, func(c *cluster, leader int) {
		id := c.inLine(leader)[0]
		c.net.Isolate(c.hosts[id], simnet.Both)
		c.put(leader, "key", "value", time.Second)
		time.Sleep(40 * time.Second) // long enough for TCP to back off far
		c.net.HealAll()
		c.put(id, "other", "value", 5*time.Second)
		c.wantValue(id, "key", "value")
		c.wantViewChanges(0)
	})
}

func TestLeaderIsReplaced(t *testing.T) {
	for name, test := range map[string]struct {
		harm   func(c *cluster, leader int)
		within time.Duration // until a write through a follower is answered
	}{
		"crash": {(*cluster).crash, 400 * ms},
		"close": {(*cluster).stop, 310 * ms},
		"crash with the first in line": {func(c *cluster, leader int) {
			c.crash(leader)
			c.crash(c.inLine(leader)[0])
		}, 650 * ms},
		"crash, and the first in line has no TCP": {func(c *cluster, leader int) {
			c.crash(leader)
			c.net.Isolate(c.hosts[c.inLine(leader)[0]], simnet.TCP)
		}, 650 * ms},
		"crash, and the successor dies as it stands": {func(c *cluster, leader int) {
			c.crash(leader)
			time.Sleep(160 * ms)
			c.crash(c.inLine(leader)[0])
		}, 1700 * ms},
		"restart at once": {func(c *cluster, leader int) { c.crash(leader); c.reboot(leader) }, 500 * ms},
		"disk fails":      {func(c *cluster, leader int) { c.disks[leader].set(func(d *disk) { d.off = true }) }, 400 * ms},
		"disk hangs":      {func(c *cluster, leader int) { c.disks[leader].set(func(d *disk) { d.latency = time.Minute }) }, 7 * time.Second},
		"TCP is cut":      {func(c *cluster, leader int) { c.net.Isolate(c.hosts[leader], simnet.TCP) }, 7 * time.Second},
		"hears nothing": {func(c *cluster, leader int) {
			for _, id := range c.inLine(leader) {
				c.net.Cut(c.hosts[id], c.hosts[leader], simnet.Both)
			}
		}, 7 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			settled(t, func(c *cluster, leader int) {
				follower := c.inLine(leader)[3]
				c.put(leader, "before", "kept", time.Second)
				test.harm(c, leader)
				c.put(follower, "after", "value", test.within)
				c.wantValue(follower, "before", "kept")
				if views, _, _ := c.events(); views == 0 {
					c.t.Error("the view did not change")
				}
			})
		})
	}
}

func TestFailedStoreStopsTheReplica(t *testing.T) {
	settled(t, func(c *cluster, leader int) {
		c.disks[leader].set(func(d *disk) { d.off = true })
		r := c.replica(leader)
		if err := r.Put(c.t.Context(), "key", "value"); !errors.Is(err, errDisk) {
			c.t.Errorf("Put returned %v", err)
		}
		<-r.Done()
		if err := r.Close(); !errors.Is(err, errDisk) {
			c.t.Errorf("Close returned %v", err)
		}
	})
}

func TestSlowDisksChangeNoView(t *testing.T) {
	settled(t, func(c *cluster, leader int) {
		for _, d := range c.disks {
			d.set(func(d *disk) { d.latency = 400 * ms })
		}
		for range 10 {
			c.put(leader, "key", "value", 2*time.Second)
		}
		c.wantViewChanges(0)
	})
}

func TestNoQuorumNoAnswer(t *testing.T) {
	settled(t, func(c *cluster, leader int) {
		c.put(leader, "key", "value", time.Second)
		for _, id := range c.inLine(leader)[:3] {
			c.crash(id)
		}
		ctx, cancel := context.WithTimeout(c.t.Context(), 20*time.Second)
		defer cancel()
		if _, _, err := c.replica(leader).Get(ctx, "key"); !errors.Is(err, context.DeadlineExceeded) {
			c.t.Errorf("two of five answered a read: %v", err)
		}
		c.reboot(c.inLine(leader)[0])
		c.wantValue(leader, "key", "value")
	})
}

// putMany writes keys 0 to n-1 all at once.
func (c *cluster) putMany(id, n int, value string) {
	var clients sync.WaitGroup
	for i := range n {
		clients.Go(func() {
			if err := c.replica(id).Put(c.t.Context(), strconv.Itoa(i), value); err != nil {
				c.t.Error(err)
			}
		})
	}
	clients.Wait()
}

func TestAcceptsArePipelined(t *testing.T) {
	settled(t, func(c *cluster, leader int) {
		var clients sync.WaitGroup
		for range 50 {
			clients.Go(func() {
				began := time.Now()
				if err := c.replica(leader).Put(c.t.Context(), "key", "value"); err != nil || time.Since(began) != 100*ms {
					c.t.Errorf("a write took %v, want one round trip; error %v", time.Since(began), err)
				}
			})
			time.Sleep(3 * ms)
		}
		clients.Wait()
	})
}

// What was missed takes several messages, by count and by size.
func TestLaggingReplicaCatchesUpOrTakesOver(t *testing.T) {
	big := strings.Repeat("x", paxos.MaxValue)
	for _, takesOver := range []bool{false, true} {
		settled(t, func(c *cluster, leader int) {
			id := c.inLine(leader)[0]
			for _, other := range c.hosts {
				c.net.Cut(other, c.hosts[id], simnet.TCP)
			}
			c.putMany(leader, 1500, "small")
			c.putMany(leader, 12, big)
			c.crash(id)
			c.net.HealAll()
			if takesOver {
				// Nothing reaches it from the leader, and it stays first in line.
				c.net.Cut(c.hosts[leader], c.hosts[id], simnet.TCP)
				c.reboot(id)
				for _, other := range c.inLine(leader)[1:] {
					c.net.SetLink(c.hosts[leader], c.hosts[other], simnet.Link{Delay: 70 * ms})
				}
				c.settle()
				c.crash(leader)
			} else {
				c.reboot(id)
			}
			c.wantValue(id, "1499", "small")
			c.wantValue(id, "11", big)
			if got := c.leader(); takesOver != (got == id) {
				c.t.Errorf("replica %d leads; the one that lagged is %d", got, id)
			}
		})
	}
}

func TestWholeClusterRestarts(t *testing.T) {
	for size := 1; size <= 4; size++ {
		simulate(t, size, 1, tuning.Config{}, 10*ms, func(c *cluster) {
			c.put(0, "key", "value", 2*time.Second)
			for id := range size {
				c.crash(id)
			}
			for id := range size {
				c.reboot(id)
			}
			c.wantValue(size-1, "key", "value")
		})
	}
}

func TestBadRequestsAreRefused(t *testing.T) {
	simulate(t, 1, 1, tuning.Config{}, 0, func(c *cluster) {
		r, ctx := c.replica(0), c.t.Context()
		for _, err := range []error{
			r.Put(ctx, "", "v"), r.Delete(ctx, strings.Repeat("k", paxos.MaxKey+1)), r.Put(ctx, "k", strings.Repeat("v", paxos.MaxValue+1)),
		} {
			if !errors.Is(err, paxos.ErrSize) {
				c.t.Errorf("got %v, want ErrSize", err)
			}
		}
		c.stop(0)
		if err := r.Put(ctx, "k", "v"); !errors.Is(err, paxos.ErrClosed) {
			c.t.Errorf("got %v, want ErrClosed", err)
		}
	})
}
