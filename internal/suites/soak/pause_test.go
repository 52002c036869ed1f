package soak

import (
	"flag"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
)

// A simulated pause leaves timers running. Only a stopped process wakes to find
// that they have all expired, so these tests use SIGSTOP.

const ms = time.Millisecond

var pauses = flag.Int("pauses", 0, "how many clusters to pause in each way; 0 skips the test")

// A pause stops some followers, and perhaps the leader.
type pause struct {
	length    time.Duration
	followers int
	leader    bool
	// lead is how much sooner than the leader the followers wake.
	lead time.Duration
}

// deposes reports whether the pause costs a new cluster an election. The cluster
// is new because one that has seen a pause has raised its time-outs.
func (p pause) deposes(t *testing.T, s settings) bool {
	t.Helper()
	if err := demo.CanFreeze(); err != nil {
		t.Skip(err)
	}
	s.ReportEvery = 50 * ms
	c := startCluster(t, s)
	defer c.group.Close()
	time.Sleep(500 * ms)
	leader := c.settle()
	term, _ := c.total()

	stopped := slices.DeleteFunc(slices.Clone(c.nodes), func(n *demo.Process) bool { return n == leader })
	rand.Shuffle(len(stopped), func(i, j int) { stopped[i], stopped[j] = stopped[j], stopped[i] })
	if stopped = stopped[:p.followers]; p.leader {
		stopped = append(stopped, leader)
	}
	for _, n := range stopped {
		c.must(n.Freeze())
	}
	time.Sleep(p.length - p.lead)
	for _, n := range stopped {
		if n == leader {
			time.Sleep(p.lead)
		}
		c.must(n.Thaw())
	}

	time.Sleep(700 * ms)
	_, before := c.total()
	c.await("writes go on", func() bool { _, writes := c.total(); return writes > before })
	after, _ := c.total()
	return after != term
}

// Its margins are wide enough for a busy machine.
func TestStoppedFollowersDoNotBlameTheLeader(t *testing.T) {
	wide := settings{Floor: time.Second, Lease: 4 * time.Second}
	if (pause{length: 1600 * ms, followers: 2, leader: true, lead: 200 * ms}).deposes(t, wide) {
		t.Error("the followers woke first, and held an election")
	}
}

func TestPauses(t *testing.T) {
	if *pauses == 0 {
		t.Skip("pass -pauses 50 to run it, on a quiet machine")
	}
	count := func(t *testing.T, p pause, s settings) (elections int) {
		for range *pauses {
			if p.deposes(t, s) {
				elections++
			}
		}
		t.Logf("%s, stock %v: %d elections in %d", t.Name(), s.Stock, elections, *pauses)
		return elections
	}
	every := func(length, lead time.Duration) pause { return pause{length, 2, true, lead} }
	for name, tc := range map[string]struct {
		pause
		settings
	}{
		"a follower for 500 ms":                  {pause: pause{length: 500 * ms, followers: 1}},
		"both followers for 450 ms":              {pause: pause{length: 450 * ms, followers: 2}},
		"every node for 450 ms":                  {pause: every(450*ms, 0)},
		"every node for 100 ms, the leader last": {pause: every(100*ms, 20*ms)},
		"every node for 500 ms, lease 1 s":       {every(500*ms, 0), settings{Lease: time.Second}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if count(t, tc.pause, tc.settings) > 0 {
				t.Error("want none")
			}
		})
	}
	// Whether raft sees an answer before it checks its lease is a race inside raft.
	t.Run("every node for 500 ms", func(t *testing.T) {
		t.Parallel()
		plugin, stock := count(t, every(500*ms, 0), settings{}), count(t, every(500*ms, 0), settings{Stock: true})
		// That is three standard errors of the difference, at even odds.
		if float64(plugin-stock) > 3*math.Sqrt(float64(*pauses)/2) {
			t.Error("want about as few as with stock")
		}
	})
}
