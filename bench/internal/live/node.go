// Package live runs the experiments on real processes and sockets. Each process is
// this program again, and each node takes its orders over a Unix socket.
package live

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/rpc"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
	"github.com/raftdynatune/raft-dynatune/example/multipaxos/paxos"
)

// nodeEnv marks a node process, and holds its processSpec.
const nodeEnv = "DYNATUNE_BENCH_NODE"

type processSpec struct {
	clusterSpec
	Nodes []nodeSpec
	Host  *hostSpec // instead of Nodes
}

type clusterSpec struct {
	System string
	Peers  []string // where each node is reached
	Binds  []string // where each listens, behind its proxy
	RTT    time.Duration
	Key    []byte
	Floor  time.Duration // of Et, if set
	NoUDP  bool
}

// probe asks a node's own kernel, and takes a round trip. The proxy would accept at
// once, and for a dead process too.
func (c clusterSpec) probe(ctx context.Context, network, addr string) (net.Conn, error) {
	i := slices.Index(c.Peers, addr)
	if i < 0 {
		return nil, fmt.Errorf("no node has the address %q", addr)
	}
	if err := sleep(ctx, c.RTT/2); err != nil {
		return nil, err
	}
	conn, err := new(net.Dialer).DialContext(ctx, network, c.Binds[i])
	if late := sleep(ctx, c.RTT/2); late != nil {
		if err == nil {
			conn.Close()
		}
		return nil, late
	}
	return conn, err
}

type nodeSpec struct {
	Index   int
	Bind    string
	Control string // the Unix socket
	// Timeout, if set, replaces raft's time-outs and its lease.
	Timeout time.Duration
}

// Init returns at once, except in a node process, which runs until it is killed.
func Init() {
	text := os.Getenv(nodeEnv)
	if text == "" {
		return
	}
	fmt.Fprintln(os.Stderr, serve(text))
	os.Exit(1)
}

func serve(text string) error {
	var spec processSpec
	if err := json.Unmarshal([]byte(text), &spec); err != nil {
		return fmt.Errorf("%s: %w", nodeEnv, err)
	}
	sys, err := system.Named(spec.System)
	if err != nil {
		return err
	}
	sys.Tuning.Floor = spec.Floor
	if spec.Host != nil {
		return serveHost(sys, spec.clusterSpec, *spec.Host)
	}
	start := startRaft
	if sys.Paxos {
		start = startPaxos
	}
	closed := make(chan struct{})
	for _, node := range spec.Nodes {
		agent, err := start(sys, spec.clusterSpec, node)
		if err != nil {
			return err
		}
		server := rpc.NewServer()
		control, err := net.Listen("unix", node.Control)
		if err = errors.Join(err, server.Register(agent)); err != nil {
			return err
		}
		go func() {
			server.Accept(control)
			closed <- struct{}{}
		}()
	}
	<-closed
	return errors.New("a control socket has closed")
}

// startRaft runs a node with its log in memory: a disk would hide any cost of
// the plugin's behind its own.
func startRaft(sys system.System, cluster clusterSpec, spec nodeSpec) (*Agent, error) {
	var members raft.Configuration
	for i, addr := range cluster.Peers {
		members.Servers = append(members.Servers, raft.Server{ID: raft.ServerID(nodeName(i)), Address: raft.ServerAddress(addr)})
	}
	conf := raft.DefaultConfig()
	conf.LocalID, conf.Logger, conf.NoLegacyTelemetry = members.Servers[spec.Index].ID, hclog.NewNullLogger(), true
	sys.ConfigureRaft(conf)
	if spec.Timeout > 0 {
		conf.HeartbeatTimeout, conf.ElectionTimeout, conf.LeaderLeaseTimeout = spec.Timeout, spec.Timeout, spec.Timeout
	}

	advertise, err := net.ResolveTCPAddr("tcp", cluster.Peers[spec.Index])
	if err != nil {
		return nil, err
	}
	var trans raft.Transport
	if trans, err = raft.NewTCPTransportWithLogger(spec.Bind, advertise, 3, 10*time.Second, conf.Logger); err != nil {
		return nil, err
	}
	store, snapshots := raft.NewInmemStore(), raft.NewDiscardSnapshotStore()
	if err := raft.BootstrapCluster(conf, store, store, snapshots, trans, members); err != nil {
		return nil, err
	}
	var plugin *dynatune.Transport
	var fsm raft.FSM = noState{}
	if sys.Layer {
		cfg := dynatune.Config{Raft: conf, Keys: [][]byte{cluster.Key}, BindAddr: spec.Bind}
		if cluster.RTT > 0 {
			cfg.Dial = cluster.probe
		}
		if cluster.NoUDP {
			if err := swallowDatagrams(&cfg); err != nil {
				return nil, err
			}
		}
		sys.ConfigurePlugin(&cfg)
		if plugin, err = dynatune.NewTransport(trans, cfg); err != nil {
			return nil, err
		}
		trans, fsm = plugin, plugin.TrackFSM(fsm)
	}
	r, err := raft.NewRaft(conf, fsm, store, store, snapshots, trans)
	if err != nil {
		return nil, err
	}
	agent := &Agent{replica: sys.RaftReplica(conf.LocalID, r, plugin), verify: func() error { return r.VerifyLeader().Error() }}
	value := sync.OnceValue(func() []byte { return make([]byte, largeValue) })
	agent.large = func() error { return r.Apply(value(), 0).Error() }
	if plugin != nil {
		agent.hasLease, agent.confirm = plugin.HasLease, func() error { return plugin.VerifyLeader(context.Background()) }
		var watcher *dynatune.Watcher
		watcher, err = dynatune.Watch(r, plugin)
		agent.barrier = func() error { return watcher.ReadBarrier(context.Background()) }
	}
	if plugin != nil && !sys.NoSuccession {
		agent.armed = func() bool {
			status := plugin.Status()
			uncarried := slices.ContainsFunc(status.Peers, func(p dynatune.PeerStatus) bool { return p.Path != dynatune.PathCarrier })
			return status.Armed && (!cluster.NoUDP || !uncarried)
		}
	}
	return agent, err
}

// swallowDatagrams sends them all to a socket that is never read. A closed port
// would answer, as a firewall that drops them does not.
func swallowDatagrams(cfg *dynatune.Config) error {
	sink, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	cfg.Resolve = func(context.Context, raft.ServerID, raft.ServerAddress) (net.Addr, error) {
		return sink.LocalAddr(), nil
	}
	return nil
}

func startPaxos(sys system.System, cluster clusterSpec, spec nodeSpec) (*Agent, error) {
	listener, errTCP := net.Listen("tcp", spec.Bind)
	conn, errUDP := net.ListenPacket("udp", spec.Bind)
	if err := errors.Join(errTCP, errUDP); err != nil {
		return nil, err
	}
	r, err := sys.StartPaxos(paxos.Config{ID: spec.Index, Peers: cluster.Peers, Listener: listener, PacketConn: conn, Keys: [][]byte{cluster.Key}})
	if err != nil {
		return nil, err
	}
	agent := &Agent{replica: r}
	if sys.Tunes() {
		agent.armed = func() bool {
			status := r.Status()
			return status.Leading || status.Heartbeat.Armed
		}
	}
	return agent, nil
}

func nodeName(i int) string { return fmt.Sprintf("n%02d", i) }

// noState is a state machine that costs nothing.
type noState struct{}

func (noState) Apply(*raft.Log) any                  { return nil }
func (noState) Snapshot() (raft.FSMSnapshot, error)  { return noState{}, nil }
func (noState) Restore(io.ReadCloser) error          { return nil }
func (noState) Persist(sink raft.SnapshotSink) error { return sink.Close() }
func (noState) Release()                             {}
