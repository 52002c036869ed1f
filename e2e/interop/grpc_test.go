package interop

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

// patience bounds every wait on the real clock. Nothing here has to be fast.
const patience = 40 * time.Second

type grpcCluster struct {
	*testing.T
	nodes   []*grpcNode
	written []string
}

func startGRPCCluster(t *testing.T) *grpcCluster {
	c := &grpcCluster{T: t}
	var members raft.Configuration
	for _, id := range []raft.ServerID{"a", "b", "c"} {
		n := startGRPCNode(t, id)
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

func TestGRPCFailsOverBySuccession(t *testing.T) {
	t.Parallel()
	c := startGRPCCluster(t)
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
	c := startGRPCCluster(t)
	leader := c.leaderAfter(0)
	c.write(leader)
	check(t, leader.Snapshot().Error())

	late := startGRPCNode(t, "d")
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
