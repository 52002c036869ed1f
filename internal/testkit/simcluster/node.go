package simcluster

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// IOTimeout is how long a node's TCP transport waits for an answer.
const IOTimeout = 10 * time.Second

// A Node is a machine with a disk, on which a raft process may run.
type Node struct {
	Index int
	ID    raft.ServerID
	Addr  raft.ServerAddress
	Host  *simnet.Host
	Disk  *Disk
	// Stock makes the next Start run without the plugin.
	Stock bool
	// Tracked makes the next Start with the plugin use TrackFSM.
	Tracked bool
	// SharesStore makes the next Start give the plugin its stable store.
	SharesStore bool
	// Batching makes the state machine of the next Start a [raft.BatchingFSM].
	Batching bool
	// ApplyTime is how long each Apply takes after the next Start.
	ApplyTime time.Duration

	c          *Cluster
	snapshots  *snapshotStore
	process    atomic.Pointer[process]
	log        logbuf.Buffer
	notifyTime atomic.Int64
	flag       atomic.Pointer[atomic.Bool] // of the latest start
}

type process struct {
	streams streams
	raft    *raft.Raft
	trans   *dynatune.Transport
	watcher *dynatune.Watcher
	inner   *raft.NetworkTransport
	stock   stockTransport
	fsm     *FSM
	// ended ends once raft's goroutines are gone.
	ended context.Context
	end   context.CancelFunc

	// halted outlasts raft's state, which a main loop that is still busy may set again.
	halted       atomic.Bool
	shutdownOnce sync.Once
	shutdown     raft.Future // only the first one waits for raft's goroutines
}

func (p *process) halt() raft.Future {
	p.halted.Store(true)
	p.shutdownOnce.Do(func() { p.shutdown = p.raft.Shutdown() })
	return p.shutdown
}

func (n *Node) latest() *process {
	if p := n.process.Load(); p != nil {
		return p
	}
	return &process{fsm: newFSM()}
}

// Raft returns the node's latest raft, running or not.
func (n *Node) Raft() *raft.Raft { return n.latest().raft }

// Transport returns the node's latest plugin transport, or nil for stock raft.
func (n *Node) Transport() *dynatune.Transport { return n.latest().trans }

// Inner returns the node's latest network transport.
func (n *Node) Inner() *raft.NetworkTransport { return n.latest().inner }

// Watcher returns the node's latest watcher, or nil for stock raft.
func (n *Node) Watcher() *dynatune.Watcher { return n.latest().watcher }

// FSM returns the node's latest state machine.
func (n *Node) FSM() *FSM { return n.latest().fsm }

// Read returns a key's value in the latest process, once ReadBarrier has passed there.
func (n *Node) Read(ctx context.Context, key string) (string, error) {
	p := n.latest()
	if p.watcher == nil {
		return "", errors.New("simcluster: stock raft has no ReadBarrier")
	}
	if err := p.watcher.ReadBarrier(ctx); err != nil {
		return "", err
	}
	value, _ := p.fsm.Get(key)
	return value, nil
}

// Running reports whether the node's raft has started and not shut down.
func (n *Node) Running() bool {
	p := n.latest()
	return p.raft != nil && !p.halted.Load() && p.raft.State() != raft.Shutdown
}

// Log returns the lines that the plugin has logged on this node.
func (n *Node) Log() []string { return n.log.Lines() }

// Socket returns the address of the node's UDP socket.
func (n *Node) Socket() netip.AddrPort { return netip.AddrPortFrom(n.Host.IP(), Port) }

// Move gives a stopped node another IP address.
func (n *Node) Move(ip string) {
	n.Host = n.c.Net.Host(ip)
	n.Addr = raft.ServerAddress(n.Socket().String())
}

func (n *Node) config() *raft.Config {
	conf := raft.DefaultConfig()
	conf.LocalID, conf.Logger, conf.NoLegacyTelemetry = n.ID, hclog.NewNullLogger(), true
	if n.c.opts.Raft != nil {
		n.c.opts.Raft(n, conf)
	}
	return conf
}

// Start runs a process on the node's disk.
func (n *Node) Start() {
	opts, conf, p := n.c.opts, n.config(), &process{fsm: newFSM()}
	p.fsm.padding, p.fsm.RestoreTime = opts.SnapshotSize, opts.RestoreTime
	p.fsm.SetApplyTime(n.ApplyTime)
	if opts.Committed != nil {
		p.fsm.applied = func(term uint64) {
			if n.latest() == p && !p.halted.Load() && p.raft.State() == raft.Leader && p.raft.CurrentTerm() == term {
				opts.Committed(n)
			}
		}
	}
	n.Disk.remount()
	n.snapshots.forgetRepeats()
	listener, err := n.Host.Listen(Port)
	must(err)
	p.streams.Listener, p.streams.host = listener, n.Host
	network := &raft.NetworkTransportConfig{
		Stream: &p.streams, MaxPool: 3, Timeout: IOTimeout, Logger: hclog.NewNullLogger(),
	}
	if opts.Network != nil {
		opts.Network(n, network)
	}
	p.inner = raft.NewNetworkTransportWithConfig(network)
	var trans raft.Transport = p.inner
	if opts.Wrap != nil {
		trans = opts.Wrap(n, p.inner)
	}
	if bare := trans == raft.Transport(p.inner); bare && n.Stock {
		p.stock.NetworkTransport = p.inner
		trans = &p.stock
	}
	volume := n.Disk.open()
	var fsm raft.FSM = p.fsm
	if n.Batching {
		fsm = batchingFSM{p.fsm}
	}
	if !n.Stock {
		logged := *conf
		logged.Logger = hclog.New(&hclog.LoggerOptions{Output: &n.log, DisableTime: true})
		cfg := dynatune.Config{Raft: &logged, Keys: [][]byte{Key}, Dial: n.Host.DialContext, Metrics: discard{}}
		cfg.PacketConn, err = n.Host.ListenPacket(Port)
		must(err)
		if n.SharesStore {
			cfg.StableStore = volume
		}
		if opts.Plugin != nil {
			opts.Plugin(n, &cfg)
		}
		p.trans, err = dynatune.NewTransport(trans, cfg)
		must(err)
		if n.Tracked {
			fsm = p.trans.TrackFSM(fsm)
		}
		if trans = p.trans; opts.Outer != nil {
			trans = opts.Outer(n, p.trans)
		}
	}
	side := n.monitor(p, trans)
	p.raft, err = raft.NewRaft(conf, fsm, volume, volume, n.snapshots, side.ForRaft())
	must(err)
	side.Watch(p.raft)
	if p.trans != nil {
		p.watcher, err = dynatune.Watch(p.raft, p.trans)
		must(err)
	}
	n.process.Store(p)
	p.raft.RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
		// Raft names itself leader last, when the plugin too has seen it win.
		// One that sits at a follower's address does so again as its own follower.
		leader, ok := o.Data.(raft.LeaderObservation)
		if ok && leader.LeaderID == n.ID && p.raft.State() == raft.Leader && !p.halted.Load() {
			n.c.won(n, p.raft.CurrentTerm())
		}
		return false
	}))
}

// Stop shuts the process down cleanly, and waits for it.
func (n *Node) Stop() {
	p := n.latest()
	if p.raft == nil {
		return
	}
	shutdown := p.halt()
	n.Disk.remount()
	unwedge := time.AfterFunc(time.Minute, p.stock.closePipelines)
	must(shutdown.Error())
	unwedge.Stop()
	p.stock.closePipelines() // nothing has waited for a raft that had shut itself down
	p.end()
	// Raft closes nothing if it had shut itself down.
	if p.trans != nil {
		_ = p.trans.Close()
	}
	must(p.inner.Close())
	p.inner.CloseStreams()
}

// Crash cuts the power: the node falls silent, and stays so until Restart.
func (n *Node) Crash() {
	n.Host.Crash()
	n.Disk.detach()
	n.latest().halt()
}

// Kill ends the process as kill -9 does: its connections are reset.
func (n *Node) Kill() {
	n.latest().streams.closed.Store(true) // its goroutines are still winding down, and must dial nobody
	n.Host.Kill()
	n.Disk.detach()
	n.latest().halt()
}

// Restart ends what is left of the process, and starts another.
func (n *Node) Restart() {
	n.Stop()
	n.Host.Kill()
	n.Host.Boot()
	n.Start()
}

// Rebuild ends what is left of the process, and starts another on a disk that
// holds nothing but the first membership, as if the group were new.
func (n *Node) Rebuild() {
	n.Stop()
	n.Host.Kill()
	n.Host.Boot()
	n.Disk.wipe()
	n.snapshots = new(snapshotStore)
	n.bootstrap()
	n.Start()
}

func (n *Node) bootstrap() {
	_, encoder := raft.NewInmemTransport(n.Addr)
	volume := n.Disk.open()
	must(raft.BootstrapCluster(n.config(), volume, volume, n.snapshots, encoder, n.c.founders))
}

type streams struct {
	net.Listener
	host   *simnet.Host
	closed atomic.Bool
}

func (s *streams) Close() error {
	s.closed.Store(true)
	return s.Listener.Close()
}

func (s *streams) Dial(addr raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	if s.closed.Load() {
		return nil, net.ErrClosed
	}
	return s.host.Dial(string(addr), timeout)
}

type discard struct{}

func (discard) SetGauge([]string, float32, []dynatune.Label)    {}
func (discard) IncrCounter([]string, float32, []dynatune.Label) {}
