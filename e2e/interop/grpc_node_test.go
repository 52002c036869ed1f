package interop

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	transport "github.com/Jille/raft-grpc-transport"
	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	dynatune "github.com/raftdynatune/raft-dynatune"
)

// A grpcNode is raft over the plugin over gRPC, on real loopback sockets.
type grpcNode struct {
	*raft.Raft
	server  raft.Server
	plugin  *dynatune.Transport
	journal journal
	cable   cable
	// log returns what raft and the plugin have logged.
	log func() string
}

type grpcOptions struct {
	// agree leaves the keys to the plugin, and noUDP loses every datagram.
	agree, noUDP bool
}

func startGRPCNode(t *testing.T, id raft.ServerID, options grpcOptions) *grpcNode {
	tcp, udp := listenOnOnePort(t)
	n := &grpcNode{server: raft.Server{ID: id, Address: raft.ServerAddress(tcp.Addr().String())}}
	manager := transport.New(n.server.Address, []grpc.DialOption{
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithContextDialer(n.cable.dial),
	})
	server := grpc.NewServer()
	manager.Register(server)
	go func() { _ = server.Serve(cabledListener{tcp, &n.cable}) }() // It returns at Stop.

	conf := raft.DefaultConfig()
	conf.LocalID, conf.TrailingLogs = id, 1
	conf.Logger, n.log = logOnFailure(t, string(id))
	// Raft's own timer is then far behind succession, even on a busy machine.
	conf.HeartbeatTimeout, conf.ElectionTimeout, conf.LeaderLeaseTimeout = 3*conf.HeartbeatTimeout, 3*conf.ElectionTimeout, 3*conf.LeaderLeaseTimeout

	cfg := dynatune.Config{Raft: conf, PacketConn: cabledSocket{udp, &n.cable, options.noUDP}}
	if !options.agree {
		cfg.Keys = [][]byte{[]byte("a key for this test only")}
	}
	var err error
	n.plugin, err = dynatune.NewTransport(manager.Transport(), cfg)
	check(t, err)
	store := raft.NewInmemStore()
	n.Raft, err = raft.NewRaft(conf, &n.journal, store, store, raft.NewInmemSnapshotStore(), n.plugin)
	check(t, err)
	_, err = dynatune.Watch(n.Raft, n.plugin)
	check(t, err)
	t.Cleanup(func() {
		stopped := n.Shutdown()
		n.cable.plugIn()
		// This transport's calls have no deadline, and raft waits for them.
		server.Stop()
		check(t, errors.Join(n.plugin.Close(), stopped.Error()))
	})
	return n
}

// logOnFailure is not t.Output, which panics if a straggler logs after the test.
func logOnFailure(t *testing.T, name string) (log hclog.Logger, text func() string) {
	var mu sync.Mutex
	var lines strings.Builder
	text = func() string {
		mu.Lock()
		defer mu.Unlock()
		return lines.String()
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("\n" + text())
		}
	})
	return hclog.New(&hclog.LoggerOptions{Name: name, Output: &lines, Mutex: &mu}), text
}

func listenOnOnePort(t *testing.T) (net.Listener, net.PacketConn) {
	for attempt := 0; ; attempt++ {
		tcp, err := net.Listen("tcp", "127.0.0.1:0")
		check(t, err)
		udp, err := net.ListenPacket("udp", tcp.Addr().String())
		if err == nil {
			return tcp, udp
		}
		tcp.Close()
		if attempt == 100 {
			t.Fatal(err)
		}
	}
}

// A cable carries all of a node's traffic. While it is pulled, datagrams are
// lost and streams hang, so that peers learn of it only from the silence.
type cable struct {
	pulled atomic.Pointer[chan struct{}]
}

func (c *cable) pull() { c.pulled.Store(new(make(chan struct{}))) }

func (c *cable) plugIn() {
	if pulled := c.pulled.Swap(nil); pulled != nil {
		close(*pulled)
	}
}

func (c *cable) wait() {
	if pulled := c.pulled.Load(); pulled != nil {
		<-*pulled
	}
}

func (c *cable) dial(ctx context.Context, addr string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return cabledConn{conn, c}, nil
}

type cabledListener struct {
	net.Listener
	cable *cable
}

func (l cabledListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return cabledConn{conn, l.cable}, nil
}

type cabledConn struct {
	net.Conn
	cable *cable
}

func (c cabledConn) Read(b []byte) (int, error) {
	defer c.cable.wait()
	return c.Conn.Read(b)
}

func (c cabledConn) Write(b []byte) (int, error) {
	c.cable.wait()
	return c.Conn.Write(b)
}

type cabledSocket struct {
	net.PacketConn
	cable *cable
	mute  bool
}

func (s cabledSocket) ReadFrom(b []byte) (int, net.Addr, error) {
	for {
		if n, from, err := s.PacketConn.ReadFrom(b); err != nil || s.cable.pulled.Load() == nil {
			return n, from, err
		}
	}
}

func (s cabledSocket) WriteTo(b []byte, to net.Addr) (int, error) {
	if s.mute || s.cable.pulled.Load() != nil {
		return len(b), nil
	}
	return s.PacketConn.WriteTo(b, to)
}

// A journal is a state machine that keeps every command.
type journal struct {
	mu       sync.Mutex
	commands []string
	restores int
}

func (j *journal) contents() (commands []string, restores int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Clone(j.commands), j.restores
}

func (j *journal) Apply(log *raft.Log) any {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.commands = append(j.commands, string(log.Data))
	return nil
}

func (j *journal) Snapshot() (raft.FSMSnapshot, error) {
	commands, _ := j.contents()
	return journalSnapshot(commands), nil
}

func (j *journal) Restore(r io.ReadCloser) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.restores++
	return json.NewDecoder(r).Decode(&j.commands)
}

type journalSnapshot []string

func (s journalSnapshot) Persist(sink raft.SnapshotSink) error {
	return json.NewEncoder(sink).Encode(s) // Raft closes or cancels the sink.
}

func (journalSnapshot) Release() {}
