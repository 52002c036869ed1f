//go:build unix

package consullike

import (
	"flag"
	"fmt"
	"syscall"
	"testing"
	"time"
)

var upgrade = flag.Bool("upgrade", false, "run the upgrade tests, which need the released commits in git")

const (
	upgradeSize = 3
	// A leader that is back sooner is taken for a slow one, and time-outs rise.
	downtime = 1500 * time.Millisecond
)

// A service is a cluster of either sample. Nodes are numbered from 0.
type service interface {
	// launch starts a node from its data directory.
	launch(node int, program string)
	running(node int) *process
	// ready waits until all follow one leader and fast failover is armed.
	ready() (leader int)
	// promote tries once to move leadership.
	promote(leader, heir int)
	// expectFailover is called before the leader is killed. What it returns is
	// called once writes have resumed, and fails unless the fast path did it.
	expectFailover(leader int) (verify func())
	// create sets a new key to its own name.
	create(node int, key string) (created bool, err error)
	// lost returns the keys that the node's own copy lacks or has wrong.
	lost(node int, keys []string) []string
}

// fromEachRelease runs a subtest for each release.
func fromEachRelease(t *testing.T, test func(t *testing.T, from release)) {
	t.Helper()
	if !*upgrade {
		t.Skip("run make upgrade")
	}
	t.Parallel()
	for _, from := range releases(t) {
		t.Run(string(from[:7]), func(t *testing.T) {
			t.Parallel()
			test(t, from)
		})
	}
}

// builds returns the released and the current program of a sample.
func (r release) builds(t *testing.T, sample string) (released, current string) {
	t.Helper()
	return r.build(t, sample), buildCurrent(t, sample)
}

// startWrites writes through every node. Those to a node that is down fail.
func startWrites(t *testing.T, s service, prefix string) *load {
	return startClients(t, prefix, func(client int, key string) (bool, error) {
		time.Sleep(15 * time.Millisecond) // Fewer writes are sooner read back.
		return s.create(client%upgradeSize, key)
	})
}

func readBack(t *testing.T, s service, keys []string) {
	t.Helper()
	for node := range upgradeSize {
		if lost := s.lost(node, keys); len(lost) > 0 {
			t.Errorf("node %d has lost %d of %d acknowledged writes, such as %s", node, len(lost), len(keys), lost[0])
		}
	}
	t.Logf("checked %d acknowledged writes on each node", len(keys))
}

// rollingUpgrade replaces one node after another. After each it kills a leader
// of every build that the cluster then has.
func rollingUpgrade(t *testing.T, s service, released, current string) {
	s.ready()
	l := startWrites(t, s, "k")
	for node := range upgradeSize {
		s.running(node).terminate()
		s.launch(node, current)
		state := fmt.Sprintf("%d of %d upgraded", node+1, upgradeSize)
		if next := node + 1; next < upgradeSize {
			killAsLeader(t, s, l, next, state+", old leader")
			s.launch(next, released)
		}
		killAsLeader(t, s, l, node, state+", new leader")
		s.launch(node, current)
		s.ready()
	}
	l.awaitWrites(30)
	l.stop()
	readBack(t, s, l.acked)
}

// makeLeader returns the result of expectFailover, taken while the node led.
func makeLeader(t *testing.T, s service, node int) (verify func()) {
	t.Helper()
	for range 10 {
		if leader := s.ready(); leader != node {
			s.promote(leader, node)
		} else if verify := s.expectFailover(node); s.ready() == node { // A stall may have deposed it.
			return verify
		}
	}
	t.Fatalf("node %d does not become the leader", node)
	return nil
}

func killAsLeader(t *testing.T, s service, l *load, node int, state string) {
	t.Helper()
	verify := makeLeader(t, s, node)
	killed := time.Now()
	s.running(node).Kill()
	// Sent after the kill, this write needs a new leader.
	key := fmt.Sprint("after/", killed.UnixNano())
	created, err := s.create((node+1)%upgradeSize, key)
	if err != nil {
		t.Fatalf("%s: the first write after the kill: %v", state, err)
	}
	t.Logf("%s: first write %v after the kill", state, time.Since(killed).Round(time.Millisecond))
	l.record(key, created, nil)
	verify()
	l.awaitWrites(30)
	time.Sleep(time.Until(killed.Add(downtime)))
}

// writeAndCrash writes, kills all nodes at once, and starts them as program. It
// returns the acknowledged keys.
func writeAndCrash(t *testing.T, s service, prefix string, until func(), program string) []string {
	s.ready()
	l := startWrites(t, s, prefix)
	l.awaitWrites(100)
	until()
	for node := range upgradeSize {
		s.running(node).signal(syscall.SIGKILL)
	}
	l.stop()
	for node := range upgradeSize {
		s.running(node).wait()
		s.launch(node, program)
	}
	s.ready()
	return l.acked
}

func (p *process) terminate() {
	p.t.Helper()
	p.signal(syscall.SIGTERM)
	if code := p.wait(); code != 0 {
		p.t.Fatalf("exit code %d after SIGTERM", code)
	}
}
