package interop

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
)

// patience bounds every wait on the real clock. Nothing here has to be fast.
const patience = 40 * time.Second

type grpcCluster struct {
	*testing.T
	nodes   []*grpcNode
	written []string
}

func startGRPCCluster(t *testing.T, options grpcOptions) *grpcCluster {
	c := &grpcCluster{T: t}
	var members raft.Configuration
	for _, id := range []raft.ServerID{"a", "b", "c"} {
		n := startGRPCNode(t, id, options)
		c.nodes, members.Servers = append(c.nodes, n), append(members.Servers, n.server)
	}
	check(t, c.nodes[0].BootstrapCluster(members).Error())
	return c
}

func (c *grpcCluster) await(what string, ok func() bool) {
	c.Helper()
	for start := time.Now(); !ok(); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > patience {
			c.Fatalf("gave up waiting for %s", what)
		}
	}
}

// leaderAfter waits for a leader in a term after the given one.
func (c *grpcCluster) leaderAfter(term uint64) (leader *grpcNode) {
	c.Helper()
	c.await("a leader", func() bool {
		i := slices.IndexFunc(c.nodes, func(n *grpcNode) bool { return n.CurrentTerm() > term && n.State() == raft.Leader })
		if i >= 0 {
			leader = c.nodes[i]
		}
		return i >= 0
	})
	return leader
}

// armed waits until all nodes are armed in one term, and returns its leader.
func (c *grpcCluster) armed() *grpcNode {
	c.Helper()
	var term uint64
	c.await("fast failover to be armed", func() bool {
		term = c.nodes[0].CurrentTerm()
		return !slices.ContainsFunc(c.nodes, func(n *grpcNode) bool { s := n.plugin.Status(); return !s.Armed || s.Term != term })
	})
	return c.leaderAfter(term - 1)
}

// write commits a batch, which makes raft use the transport's pipeline.
func (c *grpcCluster) write(leader *grpcNode) {
	c.Helper()
	var futures []raft.ApplyFuture
	for range 50 {
		command := fmt.Sprint("write ", len(c.written))
		c.written, futures = append(c.written, command), append(futures, leader.Apply([]byte(command), patience))
	}
	for _, f := range futures {
		check(c.T, f.Error())
	}
}

func (c *grpcCluster) awaitAllWrites() {
	c.Helper()
	for _, n := range c.nodes {
		c.await(fmt.Sprint("all writes on ", n.server.ID), func() bool {
			commands, _ := n.journal.contents()
			return slices.Equal(commands, c.written)
		})
	}
}

// wantQuiet sees that raft logs nothing over many heartbeats on a path. A busy machine
// can depose a leader, so it waits for a stretch in which none is suspected.
func (c *grpcCluster) wantQuiet(path dynatune.Path) {
	c.Helper()
	events := func() (total uint64) {
		for _, n := range c.nodes {
			s := n.plugin.Status()
			total += s.Term + s.Counters.Suspicions
		}
		return total
	}
	var texts []string
	c.await(fmt.Sprint("a stretch without a suspicion, on the path ", path), func() bool {
		before := events()
		if slices.ContainsFunc(c.armed().plugin.Status().Peers, func(p dynatune.PeerStatus) bool { return p.Path != path }) {
			return false
		}
		texts = nil
		for _, n := range c.nodes {
			texts = append(texts, n.log())
		}
		time.Sleep(500 * time.Millisecond)
		for i, n := range c.nodes {
			texts[i] = strings.TrimPrefix(n.log(), texts[i])
		}
		return events() == before
	})
	for line := range strings.Lines(strings.Join(texts, "")) {
		if !strings.Contains(line, ".dynatune: ") { // The plugin warns once of the carrier.
			c.Errorf("raft logged %s", line)
		}
	}
}

func TestGRPCFailsOverBySuccession(t *testing.T) {
	t.Parallel()
	startGRPCCluster(t, grpcOptions{}).wantSuccession()
}

func TestGRPCAgreesOnKeys(t *testing.T) {
	t.Parallel()
	for _, path := range []dynatune.Path{dynatune.PathUDP, dynatune.PathCarrier} {
		t.Run(string(path), func(t *testing.T) {
			t.Parallel()
			c := startGRPCCluster(t, grpcOptions{agree: true, noUDP: path == dynatune.PathCarrier})
			c.wantQuiet(path)
			c.wantSuccession()
		})
	}
}

func (c *grpcCluster) wantSuccession() {
	t := c.T
	old := c.armed()
	c.write(old)
	c.await("the lease", old.plugin.HasLease)
	term := old.CurrentTerm()
	stood := map[*grpcNode]uint64{}
	for _, n := range c.nodes {
		stood[n] = n.plugin.Status().Counters.Successions
	}

	old.cable.pull()
	next := c.leaderAfter(term)
	// Standing raises the term, so a successor that won the very next term did
	// not need raft's timer.
	if s := next.plugin.Status(); s.Counters.Successions != stood[next]+1 || s.Term != term+1 {
		t.Errorf("%s leads term %d after %d, and has stood as the successor %d times since",
			next.server.ID, s.Term, term, s.Counters.Successions-stood[next])
	}
	if old.plugin.HasLease() {
		t.Error("the old leader still has its lease")
	}
	c.write(next)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	check(t, next.plugin.VerifyLeader(ctx))
	check(t, next.VerifyLeader().Error())
	if old.plugin.VerifyLeader(ctx) == nil {
		t.Error("the old leader passed VerifyLeader")
	}

	old.cable.plugIn()
	c.awaitAllWrites()
	c.armed()
}

func TestGRPCCarriesSnapshotsAndTransfers(t *testing.T) {
	t.Parallel()
	c := startGRPCCluster(t, grpcOptions{})
	leader := c.leaderAfter(0)
	c.write(leader)
	check(t, leader.Snapshot().Error())

	late := startGRPCNode(t, "d", grpcOptions{})
	c.nodes = append(c.nodes, late)
	check(t, leader.AddVoter(late.server.ID, late.server.Address, 0, patience).Error())
	c.awaitAllWrites()
	if _, restores := late.journal.contents(); restores == 0 {
		t.Error("the late node caught up without a snapshot")
	}

	leader = c.armed()
	term := leader.CurrentTerm()
	check(t, leader.LeadershipTransferToServer(late.server.ID, late.server.Address).Error())
	if next := c.leaderAfter(term); next != late {
		t.Fatalf("%s took over, not %s", next.server.ID, late.server.ID)
	}
	c.write(late)
	c.awaitAllWrites()
}
