package interop

import (
	"context"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	autopilot "github.com/hashicorp/raft-autopilot"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// stabilization is Consul's default, as are the other settings in AutopilotConfig.
const stabilization = 10 * time.Second

// A pilot runs autopilot on a leader. Like Vault, it has no gossip: all that it
// knows of a server's health comes from raft, and so through the plugin.
type pilot struct {
	*autopilot.Autopilot
	leader *simcluster.Node

	mu       sync.Mutex
	nodes    map[raft.ServerID]*simcluster.Node
	failing  map[raft.ServerID]bool
	failures int
	states   []*autopilot.State
}

func startPilot(t *testing.T, c *simcluster.Cluster, leader *simcluster.Node) *pilot {
	p := &pilot{leader: leader, nodes: map[raft.ServerID]*simcluster.Node{}, failing: map[raft.ServerID]bool{}}
	for _, n := range c.Nodes {
		p.nodes[n.ID] = n
	}
	leader.Raft().RegisterObserver(raft.NewObserver(nil, false, p.observe))
	p.Autopilot = autopilot.New(leader.Raft(), p, autopilot.WithLogger(hclog.NewNullLogger()))
	p.Start(t.Context())
	t.Cleanup(func() { <-p.Stop() })
	return p
}

func (p *pilot) observe(o *raft.Observation) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch event := o.Data.(type) {
	case raft.FailedHeartbeatObservation:
		p.failing[event.PeerID] = true
		p.failures++
	case raft.ResumedHeartbeatObservation:
		delete(p.failing, event.PeerID)
	}
	return false
}

func (p *pilot) add(n *simcluster.Node) error {
	p.mu.Lock()
	p.nodes[n.ID] = n
	p.mu.Unlock()
	return p.AddServer(&autopilot.Server{ID: n.ID, Address: n.Addr})
}

// history returns every state so far, and the number of failed heartbeats.
func (p *pilot) history() ([]*autopilot.State, int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.states, p.failures
}

func (*pilot) AutopilotConfig() *autopilot.Config {
	return &autopilot.Config{
		CleanupDeadServers: true, LastContactThreshold: 200 * time.Millisecond,
		MaxTrailingLogs: 250, MinQuorum: 3, ServerStabilizationTime: stabilization,
	}
}

func (p *pilot) NotifyState(s *autopilot.State) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.states = append(p.states, s)
}

func (p *pilot) KnownServers() map[raft.ServerID]*autopilot.Server {
	p.mu.Lock()
	defer p.mu.Unlock()
	servers := map[raft.ServerID]*autopilot.Server{}
	for id, n := range p.nodes {
		servers[id] = &autopilot.Server{
			ID: id, Name: string(id), Address: n.Addr, IsLeader: n == p.leader,
			NodeStatus: autopilot.NodeAlive, NodeType: autopilot.NodeVoter, RaftVersion: int(raft.ProtocolVersionMax),
		}
		if p.failing[id] {
			servers[id].NodeStatus = autopilot.NodeFailed
		}
	}
	return servers
}

// FetchServerStats reads what Consul's servers report about themselves.
func (p *pilot) FetchServerStats(_ context.Context, servers map[raft.ServerID]*autopilot.Server) map[raft.ServerID]*autopilot.ServerStats {
	all := map[raft.ServerID]*autopilot.ServerStats{}
	for id := range servers {
		p.mu.Lock()
		n := p.nodes[id]
		p.mu.Unlock()
		if n == nil || !n.Running() {
			continue
		}
		stats := n.Raft().Stats()
		contact, err := time.ParseDuration(stats["last_contact"])
		if err != nil { // "never"
			contact = -1
		}
		term, _ := strconv.ParseUint(stats["last_log_term"], 10, 64)
		all[id] = &autopilot.ServerStats{LastContact: contact, LastTerm: term, LastIndex: n.Raft().LastIndex()}
	}
	return all
}

// RemoveFailedServer forgets the server. Autopilot then takes it out of raft.
func (p *pilot) RemoveFailedServer(s *autopilot.Server) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.nodes, s.ID)
}
