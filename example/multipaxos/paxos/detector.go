package paxos

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/multipaxos/internal/consensus"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

const (
	// A leader that gets nothing done for this many time-outs resigns.
	stallLimit = 5
	// Where packets are lost, TCP backs off for long, and would under any leader.
	lossyStallLimit = 60
)

// The detector joins the consensus machine to the heartbeat layer, whose terms
// are the views. Reads go through the log, so it needs no lease, and need not
// keep the layer's promises.
type detector struct {
	cfg  *Config
	node *heartbeat.Node
	// turn fires when this replica's turn to stand comes.
	turn      *time.Timer
	suspected uint64 // one more than the view under suspicion, or 0
	// stalled counts the time-outs since the machine last reported Contact.
	stalled atomic.Int64
}

func newDetector(cfg *Config) (*detector, error) {
	node, err := heartbeat.New(heartbeat.Config{
		ID: nodeID(cfg.ID), Conn: cfg.PacketConn, Keys: cfg.Keys, Timeout: cfg.Timeout, Tuning: cfg.Tuning,
		Dial: cfg.dial, Rebalance: cfg.Rebalance,
	})
	if err != nil {
		return nil, err
	}
	peers := make([]heartbeat.Peer, len(cfg.Peers))
	for id, addr := range cfg.Peers {
		peers[id] = heartbeat.Peer{ID: nodeID(id), Addr: addr}
	}
	if err := node.SetPeers(peers); err != nil {
		_ = node.Close()
		return nil, err
	}
	return &detector{cfg: cfg, node: node, turn: time.NewTimer(0)}, nil
}

// inform tells the machine what the layer believes.
func (d *detector) inform(m *consensus.Machine) {
	s := d.node.Suspicion()
	m.Join(s.Term)
	if s.Term != m.View() || !s.Suspected {
		d.suspected = 0
		m.Observe(consensus.Verdict{})
		return
	}
	if d.suspected != s.Term+1 && m.Owner() != d.cfg.ID {
		d.suspected = s.Term + 1
		d.cfg.Logger.Info("suspecting the leader", "view", s.Term, "leader", m.Owner())
		call(d.cfg.OnSuspect, s.Term)
	}
	at, ok := d.node.StandAt()
	wait := time.Until(at)
	if wait > 0 {
		d.turn.Reset(wait)
	}
	m.Observe(consensus.Verdict{Stand: ok && wait <= 0, Agreed: s.Agreed()})
}

// announce tells the layer who leads, once the view is on disk.
func (d *detector) announce(m *consensus.Machine) {
	switch m.Role() {
	case consensus.Follower:
		d.node.Follow(nodeID(m.Owner()), m.View())
	case consensus.Candidate:
		// Heartbeats would win followers for a replica that TCP may not reach.
	case consensus.Recovering, consensus.Leader:
		d.node.Lead(m.View(), nil)
	}
}

// rebalance resigns if the first in line is clearly better placed. Only the first counts,
// since that is the replica that stands after a resignation.
func (d *detector) rebalance() {
	if heirs := d.node.Heirs(); len(heirs) > 0 && heirs[0].Better {
		d.cfg.Logger.Info("resigning, since another replica is clearly closer to a quorum", "replica", heirs[0].ID)
		d.node.Resign(true)
	}
}

// guard runs until ctx ends, and then closes the layer. Heartbeats show only
// that the process lives, so it ends them if the disk hangs or TCP is cut.
func (d *detector) guard(ctx context.Context) {
	defer d.node.Close()
	ticker := time.NewTicker(d.cfg.Timeout)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		stalled := d.stalled.Add(1)
		if stalled <= stallLimit {
			continue
		}
		status := d.node.Status()
		leading := status.Leader == nodeID(d.cfg.ID) && !d.node.Suspicion().Resigned
		lossy := slices.ContainsFunc(status.Peers, func(p heartbeat.PeerStatus) bool { return p.Reachable && p.Params.Loss > 0 })
		if leading && (!lossy || stalled > lossyStallLimit) {
			d.cfg.Logger.Warn("resigning, since no quorum answers; check the disk and TCP to the peers", "view", status.Term)
			d.node.Resign(true)
		}
	}
}
