package backstop

import (
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

const tick = 200 * time.Millisecond

// A node steps a backstop, and has the given servers assent before each step.
type node struct {
	Backstop
	view View
	now  time.Time
}

func newNode() *node {
	voters := []raft.Server{{ID: "a"}, {ID: "b"}, {ID: "c"}, {ID: "d"}, {ID: "e"}}
	return &node{now: time.Unix(1, 0), view: View{Self: "a", Servers: voters, Timeout: time.Second, Able: func() bool { return true }}}
}

// until returns how long it takes until the backstop is as wanted, or limit.
func (n *node) until(engaged bool, limit time.Duration, each func()) (took time.Duration) {
	for ; took < limit; took += tick {
		each()
		if n.now = n.now.Add(tick); n.Step(n.now, n.view) == engaged {
			break
		}
	}
	return took
}

func (n *node) hear(ids ...string) func() {
	return func() {
		for _, id := range ids {
			n.Assented(raft.ServerID(id))
		}
	}
}

func TestEngagesOnlyIfAQuorumAssentsInVain(t *testing.T) {
	for name, tc := range map[string]struct {
		each func(*node)
		want time.Duration
	}{
		"a quorum assents":             {func(n *node) { n.hear("b", "c")() }, 5 * time.Second},
		"a minority does":              {func(n *node) { n.hear("b")() }, time.Hour},
		"strangers do":                 {func(n *node) { n.hear("b", "x", "y")() }, time.Hour},
		"entries commit":               {func(n *node) { n.hear("b", "c")(); n.view.Committed++ }, time.Hour},
		"this node's own disk is bad":  {func(n *node) { n.hear("b", "c")(); n.view.Able = func() bool { return false } }, time.Hour},
		"a sole voter has nothing new": {func(n *node) { n.view.Servers = n.view.Servers[:1] }, time.Hour},
	} {
		n := newNode()
		if took := n.until(true, time.Hour, func() { tc.each(n) }); took != tc.want {
			t.Errorf("%s: it engaged after %v, want %v", name, took, tc.want)
		}
	}
}

func TestComesBackAfterASteadyLeaderAndEachTimeLater(t *testing.T) {
	n := newNode()
	for use, want := range []time.Duration{30 * time.Second, time.Minute, 2 * time.Minute} {
		n.view.Led = false
		n.until(true, time.Minute, n.hear("b", "c"))
		n.view.Led = true
		if took := n.until(false, time.Hour, func() { n.view.Term++ }); took < time.Hour {
			t.Fatalf("it came back after %v, while leaders kept changing", took)
		}
		if took := n.until(false, time.Hour, func() {}); took != want-tick || n.Uses() != uint64(use+1) {
			t.Errorf("use %d lasted %v, want %v", n.Uses(), took, want)
		}
	}
}
