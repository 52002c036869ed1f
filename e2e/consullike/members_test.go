//go:build unix

package consullike

import (
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hashicorp/consul/api"
)

func TestOperatorListsTransfersAndRemovesServers(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4, "-raft-multiplier", "2", "-dynatune=false")
	leader, _ := c.settle()
	var index uint64
	for _, a := range c {
		conf, err := a.Operator().RaftGetConfiguration(nil)
		check(t, err)
		for _, b := range c {
			want := api.RaftServer{ID: b.name, Node: b.name, Address: b.raft, Leader: b == leader, Voter: true, ProtocolVersion: "3"}
			if len(conf.Servers) != len(c) || !slices.ContainsFunc(conf.Servers, func(s *api.RaftServer) bool { return *s == want }) {
				t.Errorf("%s does not list %+v", a.name, want)
			}
		}
		if addr, err := a.Status().Leader(); err != nil || addr != leader.raft {
			t.Errorf("%s: Leader() = %q, %v; want %s", a.name, addr, err, leader.raft)
		}
		index = conf.Index
	}

	// One transfer takes one term: the request must not be carried out again
	// when it is sent on to the new leader.
	for _, through := range []string{"leader", "follower"} {
		leader, followers := c.settle()
		term := leader.status().Term
		result, err := map[string]*agent{"leader": leader, "follower": followers[0]}[through].Operator().RaftLeaderTransfer("", nil)
		if next, _ := c.settle(); err != nil || !result.Success || next == leader || next.status().Term != term+1 {
			t.Fatalf("through the %s: %v, %v; %s in term %d, then %s in term %d", through, result, err, leader.name, term, next.name, next.status().Term)
		}
	}

	leader, followers := c.settle()
	check(t, followers[0].Operator().RaftRemovePeerByID(leader.name, nil))
	c = c.without(leader)
	leader, followers = c.settle()
	check(t, leader.Operator().RaftRemovePeerByAddress(followers[0].raft, nil))
	conf, err := followers[1].Operator().RaftGetConfiguration(nil)
	if err != nil || len(conf.Servers) != 2 || conf.Index <= index || index == 0 {
		t.Errorf("after two removals: %+v, %v; want two servers and an index above %d", conf, err, index)
	}
}

func TestTransferToANamedNodeUnderWrites(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3)
	l := startLoad(t, "k", c...)
	for _, through := range c {
		_, followers := c.settle()
		heir := followers[0]
		won := strings.Count(heir.Output(), "election won")
		if result, err := through.Operator().RaftLeaderTransfer(heir.name, nil); err != nil || !result.Success {
			t.Fatalf("to %s through %s: %v, %v", heir.name, through.name, result, err)
		}
		eventually(t, heir.name+" to have won", func() bool { return strings.Count(heir.Output(), "election won") > won })
	}
	l.finish(c[0])
}

func TestLateJoinerCatchesUpFromASnapshot(t *testing.T) {
	t.Parallel()
	first := startCluster(t, 1, "-snapshot-threshold", "20", "-snapshot-interval", "20ms", "-trailing-logs", "5")[0]
	l := startLoad(t, "k", first)
	first.awaitOutput("compacting logs")
	l.finish(first)

	late := newAgent(t, "late", "", "-join", freeAddr(t)+",http://"+first.http).start()
	cluster{first, late}.settle()
	late.awaitOutput("Installed remote snapshot")
	eventually(t, "the joiner's own copy", func() bool { return len(l.missing(late, &api.QueryOptions{AllowStale: true})) == 0 })
}

func TestServerRejoinsFromANewAddressOrAWipedDirectory(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3)
	c[0].put("k", "v")
	a := c[2]
	hasValue := func() bool { return a.get("k", &api.QueryOptions{AllowStale: true}) == "v" }

	newAgent(t, a.name, "", "-join", c[1].http).start().wantRefusal("already running")

	a.Kill()
	newAgent(t, "other", "", "-join", c[1].http, "-raft-addr", a.raft).start().wantRefusal("belongs to node n3")

	a.raft = freeAddr(t)
	a.start()
	c.settle()
	eventually(t, "the value at the new address", hasValue)

	a.Kill()
	check(t, os.RemoveAll(a.dir))
	a.start().awaitOutput("joined the cluster")
	c.settle()
	eventually(t, "the value in the wiped directory", hasValue)

	// Its own log still calls it a voter.
	a.Kill()
	check(t, c[0].Operator().RaftRemovePeerByID(a.name, nil))
	a.start().awaitOutput("joined the cluster")
	c.settle()
}

// Raft goes on sending heartbeats to a removed peer until it has made one last
// attempt to replicate, which waits out its back-off. Only stock raft starts one.
func TestRemovedNodeRejoinsWhileTheLeaderStillCallsIt(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, "-dynatune=false")
	leader, followers := c.settle()
	a := followers[1] // Not the founder, which has no -join.
	failures := func() int { return strings.Count(leader.Output(), "failed to appendEntries to") }
	before := failures()
	a.Kill()
	eventually(t, "a back-off of seconds", func() bool { return failures() >= before+10 })
	check(t, leader.Operator().RaftRemovePeerByID(a.name, nil))
	a.start().awaitOutput("joined the cluster")
	c.settle()
}

func TestRemovedNodeRejoinsWhileAnAppendWaitsForIt(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3)
	leader, followers := c.settle()
	a := followers[1]
	a.Kill()
	leader.awaitOutput("failed to contact")
	check(t, leader.Operator().RaftRemovePeerByID(a.name, nil))
	a.start().awaitOutput("joined the cluster")
	c.settle()
}

func TestRestartedVoterNeedsNoLiveJoinAddress(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3)
	a := c[2]
	a.Kill()
	a.flags = []string{"-join", freeAddr(t)}
	a.start().awaitOutput("joined the cluster")
	c.settle()
}

func TestJoinHintIsOnlyForJoinAddresses(t *testing.T) {
	t.Parallel()
	const hint = "-join takes the HTTP address"
	newAgent(t, "lost", "", "-join", freeAddr(t)).start().awaitOutput(hint)

	c := cluster{newAgent(t, "n1", "right"), newAgent(t, "n2", "right"), newAgent(t, "n3", "right")}.start()
	a := c[2]
	a.Kill()
	// A restarted voter asks the leader at its raft address, which the user never gave.
	a.start("-token", "wrong").awaitOutput("has not confirmed this node's membership")
	for line := range strings.Lines(a.Output()) {
		if strings.Contains(line, hint) && !strings.Contains(line, "address="+c[0].http) {
			t.Errorf("a misleading hint: %s", line)
		}
	}
}

func TestMistakesAtStart(t *testing.T) {
	t.Parallel()
	a := startCluster(t, 1)[0]
	a.put("k", "v")
	for cause, flags := range map[string][]string{
		"another agent is using it":   {"-bootstrap", "-data-dir", a.dir},
		"HTTP address: listen":        {"-bootstrap", "-http-addr", a.http},
		"raft address: listen":        {"-bootstrap", "-raft-addr", a.raft},
		"use -bootstrap to found one": nil,
		"not a loopback address":      {"-bootstrap", "-http-addr", ":1"},
	} {
		b := newAgent(t, "n2", "", flags...).start()
		if b.wantRefusal(cause); strings.Count(b.Output(), "\n") != 1 {
			t.Errorf("want one line, got %q", b.Output())
		}
	}
	if err := a.Operator().RaftRemovePeerByID(a.name, nil); err == nil {
		t.Error("the only node was removed")
	}

	a.signal(syscall.SIGTERM)
	if code := a.wait(); code != 0 {
		t.Errorf("exit code %d", code)
	}
	a.start("-node", "renamed").wantRefusal(`belongs to node "n1"`)
	a.start("-raft-addr", freeAddr(t)).wantRefusal("go back to that address")
	cluster{a.start()}.settle()
	if got := a.get("k", nil); got != "v" {
		t.Errorf("after the mistakes, k holds %q", got)
	}
}
