//go:build unix

package consullike

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/consul/api"
)

// load keeps several clients creating keys with cas=0, which says false if the
// same write is applied a second time.
type load struct {
	t    *testing.T
	stop func()

	mu       sync.Mutex
	acked    []string
	failures []error
}

func startLoad(t *testing.T, prefix string, through ...*agent) *load {
	return startClients(t, prefix, func(client int, key string) (bool, error) {
		created, _, err := through[client%len(through)].KV().CAS(&api.KVPair{Key: key}, nil)
		return created, err
	})
}

func startClients(t *testing.T, prefix string, create func(client int, key string) (bool, error)) *load {
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	l := &load{t: t, stop: func() {
		cancel()
		wg.Wait()
	}}
	t.Cleanup(l.stop)
	for client := range 6 {
		wg.Go(func() {
			for i := 0; ctx.Err() == nil; i++ {
				key := fmt.Sprintf("%s/%d/%d", prefix, client, i)
				created, err := create(client, key)
				l.record(key, created, err)
				time.Sleep(5 * time.Millisecond)
			}
		})
	}
	l.awaitWrites(30)
	return l
}

func (l *load) record(key string, created bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case err != nil:
		l.failures = append(l.failures, err)
	case created:
		l.acked = append(l.acked, key)
	default:
		l.t.Errorf("the only write of %s found it there: it was applied twice", key)
	}
}

func (l *load) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.acked)
}

func (l *load) awaitWrites(n int) {
	l.t.Helper()
	goal := l.count() + n
	eventually(l.t, "writes", func() bool { return l.count() >= goal })
}

// finish stops the load, and checks that no client saw an error or lost a write.
func (l *load) finish(a *agent) {
	l.t.Helper()
	l.stop()
	if len(l.failures) > 0 {
		l.t.Errorf("%d writes failed, the first with: %v", len(l.failures), l.failures[0])
	}
	if lost := l.missing(a, nil); len(lost) > 0 {
		l.t.Errorf("acknowledged and lost: %q", lost)
	}
}

func (l *load) missing(a *agent, q *api.QueryOptions) []string {
	l.t.Helper()
	stored, _, err := a.KV().Keys("", "", q)
	check(l.t, err)
	return slices.DeleteFunc(slices.Clone(l.acked), func(key string) bool {
		_, found := slices.BinarySearch(stored, key)
		return found
	})
}

func TestFrozenLeaderIsReplacedAndServesNoStaleRead(t *testing.T) {
	t.Parallel()
	// Raft's own timer is then far behind succession, even on a busy machine.
	c := startCluster(t, 3, "-raft-multiplier", "3")
	for round := range 2 {
		prefix := fmt.Sprint("round", round)
		leader, followers := c.arm()
		leader.put("k", "old")
		_, meta, err := followers[0].KV().Get("k", nil)
		check(t, err)
		watched := background(func() string {
			return followers[0].get("k", &api.QueryOptions{WaitIndex: meta.LastIndex, WaitTime: 10 * time.Minute})
		})
		l := startLoad(t, prefix, followers...)

		stood := followers.successions()
		leader.freeze()
		l.awaitWrites(30)
		l.finish(followers[0])
		eventually(t, "the metrics to show a succession", func() bool { return followers.successions() > stood })
		followers[1].put("k", "new")
		if got := watched(); got != "new" {
			t.Errorf("the query that was blocking on the frozen leader got %q", got)
		}

		// These wait in the socket of a node that will wake up as a leader.
		var reads []func() string
		for i := range 8 {
			reads = append(reads, background(func() string { return leader.get("k", &api.QueryOptions{RequireConsistent: i%2 == 0}) }))
		}
		time.Sleep(100 * time.Millisecond)
		leader.thaw()
		for _, read := range reads {
			if got := read(); got != "new" {
				t.Errorf("the deposed leader answered %q", got)
			}
		}
	}
}

func TestKilledLeaderLosesNothing(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3)
	leader, followers := c.arm()
	l := startLoad(t, "k", followers...)
	leader.Kill()
	l.awaitWrites(30)
	l.finish(followers[0])

	leader.start()
	c.settle()
	eventually(t, "the old leader's own copy", func() bool { return len(l.missing(leader, &api.QueryOptions{AllowStale: true})) == 0 })
}

func TestWithoutALeaderOnlyStaleReadsSucceed(t *testing.T) {
	t.Parallel()
	leader, followers := startCluster(t, 3).settle()
	leader.put("k", "v")
	followers[0].freeze()
	followers[1].freeze()
	inDoubt := background(func() response { return leader.do("PUT", "/v1/kv/doubt", "v") })
	consistent := background(func() response { return leader.do("GET", "/v1/kv/k?consistent", "") })
	eventually(t, "the leader to step down", func() bool { return leader.status().Leader == "" })

	start := time.Now()
	read := background(func() response { return leader.do("GET", "/v1/kv/k", "") })
	pair, meta, err := leader.KV().Get("k", &api.QueryOptions{AllowStale: true})
	if err != nil || string(pair.Value) != "v" || meta.KnownLeader {
		t.Errorf("stale read: %v, %+v, %v; want the value and no known leader", pair, meta, err)
	}
	if addr, err := leader.Status().Leader(); addr != "" || err != nil {
		t.Errorf("Leader() = %q, %v", addr, err)
	}
	for _, r := range []response{leader.do("PUT", "/v1/kv/never", "v"), read(), consistent()} {
		if r.code != 500 || r.body != "No cluster leader" || time.Since(start) < 7*time.Second {
			t.Errorf("after %v: %+v, want 500 No cluster leader after 7s", time.Since(start), r)
		}
	}
	// Unless the leader had stepped down before it even arrived.
	doubt := inDoubt()
	warned := strings.Contains(doubt.body, "may or may not have been applied")
	if doubt.code != 500 {
		t.Errorf("a write without a quorum: %+v", doubt)
	}

	held := background(func() response { return leader.do("PUT", "/v1/kv/held", "v") })
	followers[0].thaw()
	followers[1].thaw()
	if r := held(); r.body != "true" {
		t.Errorf("a write that was held until there was a leader: %+v", r)
	}
	if leader.get("never", nil) != "<absent>" || !warned && leader.get("doubt", nil) != "<absent>" {
		t.Error("a write that failed with no warning was applied")
	}
}

func TestKillingEveryNodeLosesNothing(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, "-snapshot-threshold", "40", "-snapshot-interval", "50ms", "-trailing-logs", "20")
	for round := range 2 {
		l := startLoad(t, fmt.Sprint("round", round), c...)
		l.awaitWrites(150)
		for _, a := range c {
			a.signal(syscall.SIGKILL)
		}
		l.stop()
		for _, a := range c {
			a.wait()
			a.start()
		}
		// The first read of the new term, which must wait for the replay.
		eventually(t, "the HTTP port", func() bool { return c[round].status().State != "" })
		if lost := l.missing(c[round], nil); len(lost) > 0 {
			t.Fatalf("%d of %d acknowledged writes are lost: %q", len(lost), l.count(), lost)
		}
		c.settle()
	}
}

func TestSIGTERMHandsOver(t *testing.T) {
	t.Parallel()
	// Without a hand-over, these agents would have no leader for 3 s or more.
	c := startCluster(t, 4, "-dynatune=false", "-raft-multiplier", "3")
	leader, followers := c.settle()
	leader.put("k", "v")
	followers[0].Kill() // Its log is as good as any, but it must not be chosen.
	_, meta, err := leader.KV().Get("k", nil)
	check(t, err)
	blocked := background(func() string { return leader.get("k", &api.QueryOptions{WaitIndex: meta.LastIndex}) })

	leader.signal(syscall.SIGTERM)
	if code := leader.wait(); code != 0 {
		t.Errorf("exit code %d", code)
	}
	blocked()
	if !slices.ContainsFunc(followers[1:], func(a *agent) bool { s := a.status(); return s.State == "Leader" && !s.Dynatune }) {
		t.Error("no stock node was leading by the time the old leader had gone")
	}
}

func TestStockAndTunedNodesMix(t *testing.T) {
	t.Parallel()
	c := cluster{newAgent(t, "n1", "", "-dynatune=false"), newAgent(t, "n2", ""), newAgent(t, "n3", "", "-dynatune=false")}.start()
	leader, followers := c.settle()
	l := startLoad(t, "k", followers...)
	if got := followers[0].get("k/0/0", &api.QueryOptions{RequireConsistent: true}); got != "" {
		t.Errorf("consistent read: %q", got)
	}
	leader.signal(syscall.SIGTERM)
	leader.wait()
	l.awaitWrites(30)
	l.finish(followers[0])
	if strings.Contains(leader.Output(), "failed to decode incoming command") {
		t.Error("a clean stop logged errors about its own connections")
	}
}
