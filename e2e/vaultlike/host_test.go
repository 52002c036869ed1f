//go:build unix

package vaultlike

import (
	"context"
	"errors"
	"net"
	"net/http"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	wal "github.com/hashicorp/raft-wal"

	dynatune "github.com/raftdynatune/raft-dynatune"
)

// A patch is how far the host has adopted the plugin.
type patch int

const (
	stock patch = iota
	// wrapped only wraps the transport, and sets UnguardedReads.
	wrapped
	// finished forwards through WithLeader, reads through ReadBarrier, stops through Drain and shares its store.
	finished
)

type variant struct {
	Name       string
	Patch      patch
	Multiplier int
}

// addresses are where one server listens for raft, for standbys and for clients.
type addresses struct{ Raft, Cluster, API string }

type hostConfig struct {
	Variant variant
	ID      raft.ServerID
	Dir     string
	Servers map[raft.ServerID]addresses
}

// A host is one server. The leader is called active, and the others are standbys.
type host struct {
	hostConfig
	raft     *raft.Raft
	plugin   *dynatune.Transport // nil on a stock host
	watcher  *dynatune.Watcher   // likewise
	secrets  secrets
	forwards forwarder
	// active is the flag that guards reads until the patch is finished.
	active atomic.Bool
}

// runHost serves until SIGTERM. The end of the process closes what it has opened.
func runHost(conf hostConfig) error {
	stopping, cancel := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer cancel()
	h, self := &host{hostConfig: conf}, conf.Servers[conf.ID]
	var err error
	if h.forwards, err = newForwarder(conf.Servers); err != nil {
		return err
	}
	cluster, err := net.Listen("tcp", self.Cluster)
	if err != nil {
		return err
	}
	if err := h.startRaft(); err != nil {
		return err
	}
	standbys, clients := newForwardServer(h.serve), &http.Server{Addr: self.API, Handler: h.routes()}
	failed := make(chan error, 2)
	go func() { failed <- standbys.Serve(cluster) }()
	go func() { failed <- clients.ListenAndServe() }()
	select {
	case err := <-failed:
		return err
	case <-stopping.Done():
	}
	err = errors.Join(h.stepAside(), clients.Close())
	return errors.Join(err, h.raft.Shutdown().Error())
}

func (h *host) startRaft() error {
	notify := make(chan bool, 16)
	conf := raft.DefaultConfig()
	conf.LocalID, conf.NotifyCh = h.ID, notify
	conf.Logger = hclog.New(&hclog.LoggerOptions{Level: hclog.Info})
	conf.HeartbeatTimeout *= time.Duration(h.Variant.Multiplier)
	conf.ElectionTimeout *= time.Duration(h.Variant.Multiplier)
	conf.LeaderLeaseTimeout *= time.Duration(h.Variant.Multiplier)

	if err := os.MkdirAll(h.Dir, 0o700); err != nil {
		return err
	}
	logs, err := wal.Open(h.Dir, wal.WithSegmentSize(1<<20))
	if err != nil {
		return err
	}
	var trans raft.Transport
	if trans, err = raft.NewTCPTransportWithLogger(h.Servers[h.ID].Raft, nil, 3, 10*time.Second, conf.Logger); err != nil {
		return err
	}
	// No run is long enough for a snapshot, so a restart replays the log.
	snaps := raft.NewDiscardSnapshotStore()
	var members raft.Configuration
	for _, id := range ids {
		members.Servers = append(members.Servers, raft.Server{ID: id, Address: raft.ServerAddress(h.Servers[id].Raft)})
	}
	err = raft.BootstrapCluster(conf, logs, logs, snaps, trans, members)
	if err != nil && !errors.Is(err, raft.ErrCantBootstrap) {
		return err
	}

	var fsm raft.FSM = &h.secrets
	if h.Variant.Patch != stock {
		cfg := dynatune.Config{Raft: conf, UnguardedReads: true}
		if h.Variant.Patch == finished {
			cfg = dynatune.Config{Raft: conf, StableStore: logs}
		}
		h.plugin, err = dynatune.NewTransport(trans, cfg)
		if err != nil {
			return err
		}
		trans = h.plugin
	}
	if h.Variant.Patch == finished {
		fsm = h.plugin.TrackFSM(fsm)
	}
	if h.raft, err = raft.NewRaft(conf, fsm, logs, logs, snaps, trans); err != nil {
		return err
	}
	go h.keepFlag(notify)
	if h.plugin != nil {
		h.watcher, err = dynatune.Watch(h.raft, h.plugin)
	}
	return err
}

// keepFlag raises the flag once a new leader has applied what its predecessors committed.
func (h *host) keepFlag(notify <-chan bool) {
	for leads := range notify {
		h.active.Store(leads && h.raft.Barrier(0).Error() == nil)
	}
}

// stepAside hands leadership over before a planned stop.
func (h *host) stepAside() error {
	switch {
	case h.Variant.Patch == finished:
		return h.watcher.Drain(context.Background())
	case h.raft.State() == raft.Leader:
		return h.raft.LeadershipTransfer().Error()
	}
	return nil
}
