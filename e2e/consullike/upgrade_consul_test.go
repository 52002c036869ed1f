//go:build unix

package consullike

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/consul/api"
)

func TestUpgradeConsulLike(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, from release) { upgradeAgents(t, from, key) })
}

func TestUpgradeConsulLikeWithAgreedKeys(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, from release) {
		if !from.agreesOnKeys() {
			t.Skip("this release needs a given key")
		}
		upgradeAgents(t, from, "")
	})
}

func upgradeAgents(t *testing.T, from release, key string) {
	released, current := from.builds(t, "consul-like")
	// Raft's own timers then need over 6 s, even as the plugin has tuned them.
	rollingUpgrade(t, startAgents(t, released, key, "-raft-multiplier", "10"), released, current)
}

func TestUpgradeConsulLikeData(t *testing.T) { fromEachRelease(t, upgradeAgentsData) }

func upgradeAgentsData(t *testing.T, from release) {
	released, current := from.builds(t, "consul-like")
	s := startAgents(t, released, key, "-snapshot-threshold", "40", "-snapshot-interval", "50ms", "-trailing-logs", "10")
	// The earliest writes end up only in snapshots, and the latest only in the log.
	first := writeAndCrash(t, s, "snapshot", func() {
		for _, a := range s.cluster {
			a.awaitOutput("snapshot complete")
			a.flags = append(a.flags, "-snapshot-interval", "1h")
		}
	}, released)
	last := writeAndCrash(t, s, "log", func() {}, current)
	for _, a := range s.cluster {
		a.awaitOutput("restored from snapshot")
	}
	readBack(t, s, slices.Concat(first, last))
}

func TestUpgradeConsulLikeReadsAndDrainsBothWays(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, from release) {
		if !from.asksPeers() {
			t.Skip("this release has no reads on followers, and no Drain")
		}
		released, current := from.builds(t, "consul-like")
		t.Run("an old server among new ones", func(t *testing.T) { readAndDrain(t, released, current) })
		t.Run("a new server among old ones", func(t *testing.T) { readAndDrain(t, current, released) })
	})
}

// readAndDrain has one agent of the odd program lead, and then follow. No client writes
// while it drains, so it depends on the others' answers.
func readAndDrain(t *testing.T, odd, others string) {
	// The tolerance keeps a stall of the machine from causing an election.
	c := newCluster(t, upgradeSize, key, "-raft-multiplier", "3", "-pause-tolerance", "2s")
	c[0].program, c[1].program, c[2].program = odd, others, others
	s := agents{t, c.start()}
	for _, leader := range []int{0, 1} {
		makeLeader(t, s, leader)
		wantOwnCopies(t, c[leader], c.without(c[leader]))
		if c[0].terminate(); strings.Contains(c[0].Output(), undrained) {
			t.Errorf("while %s led, %s logged %q", c[leader].name, c[0].name, c[0].Output())
		}
		s.launch(0, odd)
	}
}

func TestUpgradeConsulLikeWithoutKey(t *testing.T) { fromEachRelease(t, joinWithoutKey) }

func joinWithoutKey(t *testing.T, from release) {
	released := from.build(t, "consul-like")
	// Two agents cannot arm, and the lease is long, so no stall of the machine causes an election.
	c := newCluster(t, 3, key, "-raft-multiplier", "2", "-log-level", "debug")
	old, keyless := c[:2], c[2]
	old[0].program, old[1].program, keyless.key = released, released, ""
	leader, _ := old.start().settle()
	term := leader.status().Term
	before := []string{old[0].Output(), old[1].Output()}

	keyless.start("-join", leader.http)
	c.settle()
	const warning = "peer does not answer on UDP"
	leader.awaitOutput(warning)
	s := agents{t, c}
	l := startWrites(t, s, "k")
	l.awaitWrites(200) // Long enough for more offers of a key.
	l.stop()
	readBack(t, s, l.acked)

	for _, a := range c {
		if got := a.status(); got.Term != term || got.Leader != leader.name {
			t.Errorf("%s follows %q in term %d, want %s in term %d", a.name, got.Leader, got.Term, leader.name, term)
		}
	}
	if path := leader.path(keyless); path != "inner" {
		t.Errorf("the path to the agent without a key is %q, want inner", path)
	}
	// Raft says this of any newcomer. A release that has events also reports its path, and the machine's stalls.
	joining := regexp.MustCompile(`updating configuration|added peer|appendEntries rejected|pipelining replication|accepted connection|event=(path-changed|disarmed|allowance-changed)`)
	for i, a := range old {
		var lines []string
		for line := range strings.Lines(strings.TrimPrefix(a.Output(), before[i])) {
			if !joining.MatchString(line) && !strings.Contains(line, "joined the cluster") {
				lines = append(lines, line)
			}
		}
		warned := len(lines) == 1 && strings.Contains(lines[0], warning) && strings.Contains(lines[0], keyless.name)
		if a == leader && !warned || a != leader && len(lines) > 0 {
			t.Errorf("%s logged %q; want one warning, from the leader", a.name, lines)
		}
	}
}

// agents is consul-like as a service.
type agents struct {
	t *testing.T
	cluster
}

func startAgents(t *testing.T, program, key string, flags ...string) agents {
	var c cluster
	for i := range upgradeSize {
		c = append(c, newAgent(t, fmt.Sprint("n", i), "", flags...))
		c[i].program, c[i].key = program, key
	}
	return agents{t, c.start()}
}

func (s agents) launch(node int, program string) {
	s.cluster[node].program = program
	s.cluster[node].start()
}

func (s agents) running(node int) *process { return s.cluster[node].process }

func (s agents) ready() int {
	leader, _ := s.arm()
	return slices.Index(s.cluster, leader)
}

func (s agents) promote(leader, heir int) {
	if r := s.cluster[leader].do("POST", "/v1/operator/raft/transfer-leader?id="+s.cluster[heir].name, ""); r.code != 200 {
		s.t.Logf("transfer: %d %s", r.code, r.body)
	}
}

// raftTimer is what raft logs when one of its own timers starts an election.
var raftTimer = regexp.MustCompile(`(?i)(heartbeat|election) timeout reached`)

func (s agents) expectFailover(leader int) func() {
	survivors := s.without(s.cluster[leader])
	timeouts := func() (n int) {
		for _, a := range survivors {
			n += len(raftTimer.FindAllString(a.Output(), -1))
		}
		return n
	}
	stood, timedOut := survivors.successions(), timeouts()
	return func() {
		eventually(s.t, "the metrics to show a succession", func() bool { return survivors.successions() > stood })
		if timeouts() > timedOut {
			s.t.Fatal("the failover waited for a timer of raft's")
		}
	}
}

func (s agents) create(node int, key string) (bool, error) {
	created, _, err := s.cluster[node].KV().CAS(&api.KVPair{Key: key, Value: []byte(key)}, nil)
	return created, err
}

func (s agents) lost(node int, keys []string) []string {
	// A follower that has this write has all before it.
	a, stale := s.cluster[node], &api.QueryOptions{AllowStale: true}
	a.put("end", a.name)
	eventually(s.t, a.name+" to catch up", func() bool { return a.get("end", stale) == a.name })
	pairs, _, err := a.KV().List("", stale)
	check(s.t, err)
	values := map[string]string{}
	for _, pair := range pairs {
		values[pair.Key] = string(pair.Value)
	}
	return slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return values[key] == key })
}
