package sim

import (
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// A cluster is the nodes of any system on a simulated network.
type cluster struct {
	system   system.System
	net      *simnet.Network
	hosts    []*simnet.Host
	replicas []system.Replica
	raft     *simcluster.Cluster // nil for Multi-Paxos
	// close stops everything, and returns any breach of safety that was seen.
	close func() []string

	roles []system.Role
}

func boot(sys system.System, key result.Key, seed uint64) (*cluster, error) {
	if sys.Paxos {
		return bootPaxos(sys, key.Nodes, seed)
	}
	return bootRaft(sys, key, seed), nil
}

func bootRaft(sys system.System, key result.Key, seed uint64) *cluster {
	inner := simcluster.New(simcluster.Options{
		Voters: key.Nodes, Seed: seed, Stock: !sys.Layer,
		Prepare: func(n *simcluster.Node) { n.SharesStore = true },
		Raft: func(_ *simcluster.Node, conf *raft.Config) {
			sys.ConfigureRaft(conf)
			if key.Scenario == result.Radical {
				conf.LeaderLeaseTimeout = conf.HeartbeatTimeout
			}
		},
		Plugin: func(_ *simcluster.Node, cfg *dynatune.Config) { sys.ConfigurePlugin(cfg) },
	})
	c := &cluster{system: sys, net: inner.Net, raft: inner, close: func() []string {
		inner.Close()
		return inner.Violations()
	}}
	for _, n := range inner.Nodes {
		c.hosts, c.replicas = append(c.hosts, n.Host), append(c.replicas, sys.RaftReplica(n.ID, n.Raft(), n.Transport()))
	}
	return c
}

// kill ends a node's process and leaves its kernel running.
func (c *cluster) kill(i int) {
	if c.raft != nil {
		c.raft.Nodes[i].Kill()
		return
	}
	c.hosts[i].Kill()
	c.replicas[i].Shutdown()
}

// leader returns the index of the leader, or -1, and the highest term.
func (c *cluster) leader() (int, uint64) {
	c.roles = c.roles[:0]
	for _, r := range c.replicas {
		c.roles = append(c.roles, r.Role())
	}
	return system.Leader(c.roles)
}

// pace returns the followers' medians. It asks at most five nodes, since each
// answer costs time in proportion to the cluster.
func (c *cluster) pace(leader int) system.Pace {
	var paces []system.Pace
	for i, r := range c.replicas[:min(len(c.replicas), 5)] {
		if i != leader {
			paces = append(paces, r.Pace())
		}
	}
	return system.MedianPace(paces)
}

// settle waits until one node has led for the given time, and reports whether
// one has.
func (c *cluster) settle(steady time.Duration) bool {
	for deadline := time.Now().Add(c.system.Patience()); time.Now().Before(deadline); time.Sleep(50 * ms) {
		if leader, term := c.leader(); leader >= 0 {
			time.Sleep(steady)
			if still, now := c.leader(); still == leader && now == term {
				return true
			}
		}
	}
	return false
}

// A Link is the state of every path at one time.
type Link struct {
	// RTT is the round trip without jitter. Zero selects regionRTTs.
	RTT time.Duration
	// Each packet is delayed by up to Jitter more, and lost with chance Loss,
	// in runs of Burst on average if that is above 1.
	Jitter time.Duration
	Loss   float64
	Burst  int
}

// regionRTTs are round trips, in milliseconds, like those between the paper's
// Tokyo, London, São Paulo, N. California and Sydney. The paper lists none.
var regionRTTs = [5][5]int{
	{0, 210, 255, 105, 100},
	{210, 0, 185, 145, 265},
	{255, 185, 0, 175, 310},
	{105, 145, 175, 0, 140},
	{100, 265, 310, 140, 0},
}

func (c *cluster) setLink(l Link) {
	link := simnet.Link{Delay: l.RTT / 2, Jitter: l.Jitter, Loss: l.Loss, Burst: l.Burst}
	c.net.SetLinks(link)
	if l.RTT > 0 {
		return
	}
	for i, from := range c.hosts {
		for j, to := range c.hosts {
			link.Delay = time.Duration(regionRTTs[i][j]) * ms / 2
			c.net.SetLink(from, to, link)
		}
	}
}
