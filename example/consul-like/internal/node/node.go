// Package node runs one member of the cluster: raft, its stores, and the
// dynatune plugin. Adopting the plugin takes the calls in startRaft,
// Node.WithLeader for forwarding, and Node.Sync for linearizable reads.
package node

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/kv"
)

// Config describes a node.
type Config struct {
	Name    string
	DataDir string
	// RaftAddr is where the node listens, on TCP and UDP. Advertise is where
	// the other nodes reach it.
	RaftAddr, Advertise string
	// Bootstrap founds a cluster, unless DataDir holds one. Joining says that
	// the caller will have the node added to one.
	Bootstrap, Joining bool

	// Dynatune turns the plugin on. Key then signs its datagrams; without one,
	// each pair of nodes agrees on its own.
	Dynatune bool
	Key      []byte
	// Priority orders the line of succession: higher goes first.
	Priority int
	// PauseTolerance is the least time for which the plugin waits for a paused leader.
	PauseTolerance time.Duration
	// MaxAllowance caps the waits that the plugin learns from stalls.
	MaxAllowance time.Duration
	// TLS, if set, is used for both ends of every connection between nodes.
	TLS *tls.Config

	// Multiplier scales raft's three time-outs, as Consul's raft_multiplier does.
	Multiplier        int
	SnapshotThreshold uint64
	SnapshotInterval  time.Duration
	TrailingLogs      uint64

	Logger hclog.Logger
}

// A Node is one running member.
type Node struct {
	// Store is the local copy of the state. Call Sync before a read that must
	// not be stale.
	Store *kv.Store

	conf    Config
	started time.Time
	disk    *disk
	port    *port
	raft    *raft.Raft
	plugin  *dynatune.Transport // nil with Config.Dynatune off.
	watcher *dynatune.Watcher   // Likewise.
	leaders *leaders            // nil with it on.
	trend   trend
	failed  chan error
	closed  chan struct{}
}

// Open starts a node.
func Open(conf Config) (*Node, error) {
	n := &Node{conf: conf, started: time.Now(), failed: make(chan error, 1), closed: make(chan struct{})}
	n.Store = kv.New(func(err error) { n.failed <- err })
	var err error
	if n.disk, err = openDisk(conf); err != nil {
		return nil, err
	}
	if n.port, err = listen(conf); err != nil {
		return nil, errors.Join(err, n.disk.close())
	}
	if err := n.startRaft(); err != nil {
		n.port.close()
		return nil, errors.Join(err, n.disk.close())
	}
	go n.watch()
	return n, nil
}

// HeartbeatTimeout returns raft's time-out, which bounds PauseTolerance.
func (c Config) HeartbeatTimeout() time.Duration {
	return raft.DefaultConfig().HeartbeatTimeout * time.Duration(c.Multiplier)
}

// Lease returns raft's LeaderLeaseTimeout, which bounds MaxAllowance.
func (c Config) Lease() time.Duration {
	return raft.DefaultConfig().LeaderLeaseTimeout * time.Duration(c.Multiplier)
}

func (c Config) raftConfig() *raft.Config {
	rc := raft.DefaultConfig()
	rc.LocalID = raft.ServerID(c.Name)
	rc.Logger = c.Logger.Named("raft")
	rc.HeartbeatTimeout = c.HeartbeatTimeout()
	rc.ElectionTimeout *= time.Duration(c.Multiplier)
	rc.LeaderLeaseTimeout = c.Lease()
	rc.SnapshotThreshold, rc.SnapshotInterval, rc.TrailingLogs = c.SnapshotThreshold, c.SnapshotInterval, c.TrailingLogs
	rc.ShutdownOnRemove = false
	return rc
}

func (n *Node) startRaft() (err error) {
	rc := n.conf.raftConfig()
	var trans interface {
		raft.Transport
		raft.WithClose
	} = raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: n.port.raft, MaxPool: 3, Timeout: 10 * time.Second, Logger: rc.Logger,
	})
	defer func() {
		if err != nil {
			trans.Close()
		}
	}()

	var fsm raft.FSM = n.Store
	if n.conf.Dynatune {
		cfg := dynatune.Config{
			Raft:           rc,
			BindAddr:       n.conf.RaftAddr,
			StableStore:    n.disk.bolt,
			PauseTolerance: n.conf.PauseTolerance,
			Priority:       n.conf.Priority,
			MaxAllowance:   n.conf.MaxAllowance,
			Logger:         n.conf.Logger.Named("dynatune"),
			OnEvent:        n.logEvent,
		}
		if n.conf.Key != nil {
			cfg.Keys = [][]byte{n.conf.Key}
		}
		if n.plugin, err = dynatune.NewTransport(trans, cfg); err != nil {
			return err
		}
		trans, fsm = n.plugin, n.plugin.TrackFSM(fsm)
	}

	d := n.disk
	if n.conf.Bootstrap && d.fresh {
		first := raft.Configuration{Servers: []raft.Server{{ID: rc.LocalID, Address: trans.LocalAddr()}}}
		if err := raft.BootstrapCluster(rc, d.logs, d.bolt, d.snapshots, trans, first); err != nil {
			return fmt.Errorf("bootstrap: %w", err)
		}
	}
	if n.raft, err = raft.NewRaft(rc, fsm, d.logs, d.bolt, d.snapshots, trans); err != nil {
		return fmt.Errorf("start raft: %w", err)
	}

	if n.plugin != nil {
		n.watcher, err = dynatune.Watch(n.raft, n.plugin)
	} else {
		n.leaders = n.trackLeaders()
	}
	if err = errors.Join(err, n.checkAddress()); err != nil {
		return errors.Join(err, n.raft.Shutdown().Error())
	}
	return nil
}

// checkAddress refuses to run where the other members will never look.
func (n *Node) checkAddress() error {
	if self, ok := n.Member(n.conf.Name); ok && self.Address != n.conf.Advertise && !n.conf.Joining {
		return fmt.Errorf("the cluster knows %q at %s, not at %s: go back to that address, or use -join to announce the new one",
			self.Name, self.Address, n.conf.Advertise)
	}
	return nil
}

// Name returns the node's name, which is also its raft ID.
func (n *Node) Name() string { return n.conf.Name }

// Address returns the advertised raft address.
func (n *Node) Address() string { return n.conf.Advertise }

// Fresh reports whether the node started without raft state.
func (n *Node) Fresh() bool { return n.disk.fresh }

// Failed delivers an error after which the node must be closed.
func (n *Node) Failed() <-chan error { return n.failed }

// PeerListener accepts what other nodes open with DialPeer.
func (n *Node) PeerListener() net.Listener { return n.port.peer }

// DialPeer connects to the PeerListener of the node at a raft address.
func (n *Node) DialPeer(ctx context.Context, address string) (net.Conn, error) {
	return n.port.peer.dial(ctx, address)
}

// lastCalls is how long raft's calls in flight may hold up Close.
const lastCalls = 500 * time.Millisecond

// Close stops the node, and the plugin with it.
func (n *Node) Close() error {
	close(n.closed)
	// Raft waits for its calls to return, which one to a frozen peer would not. It also
	// logs an error for each that is cut short, so those to live peers get their time.
	cut := time.AfterFunc(lastCalls, n.port.close)
	err := n.raft.Shutdown().Error()
	if cut.Stop() {
		n.port.close()
	}
	return errors.Join(err, n.disk.close())
}
