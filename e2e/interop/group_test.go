package interop

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/contract"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

type dialer func(ctx context.Context, network, addr string) (net.Conn, error)

// A machine has one port, for both TCP and UDP, that outlasts its processes.
type machine struct {
	addr   string
	listen func() (net.Listener, net.PacketConn)
	dial   dialer
	// cut closes whatever a process that was killed has left open.
	cut func()
}

// simulate runs f in virtual time, with three machines that are a round trip apart.
func simulate(t *testing.T, rtt time.Duration, f func(*testing.T, []machine)) {
	const port = 8300
	synctest.Test(t, func(t *testing.T) {
		network := simnet.New(1)
		t.Cleanup(network.Close)
		network.SetLinks(simnet.Link{Delay: rtt / 2})
		var machines []machine
		for i := range 3 {
			host := network.Host(fmt.Sprint("10.0.0.", i+1))
			listen := func() (net.Listener, net.PacketConn) {
				tcp, err := host.Listen(port)
				check(t, err)
				udp, err := host.ListenPacket(port)
				check(t, err)
				return tcp, udp
			}
			machines = append(machines, machine{fmt.Sprint(host.IP(), ":", port), listen, host.DialContext, host.Kill})
		}
		f(t, machines)
	})
}

type store interface {
	raft.LogStore
	raft.StableStore
}

// A build says what a server's process is made of. Each part comes with the function that ends it.
type build struct {
	stock     bool
	transport func(*server, net.Listener, dialer) (raft.Transport, func())
	store     func(*server) (store, func())
	// trailingLogs is raft's default if it is 0.
	trailingLogs uint64
}

// A server is one member of a group, across restarts.
type server struct {
	machine
	id      raft.ServerID
	build   build
	log     hclog.Logger
	dir     string
	monitor *contract.Monitor

	// These belong to the latest process. Stock raft has no plugin and no watcher.
	*raft.Raft
	journal *journal
	plugin  *dynatune.Transport
	watcher *dynatune.Watcher
	kill    func()
}

func (s *server) start(t *testing.T) {
	conf := raft.DefaultConfig()
	conf.LocalID, conf.Logger = s.id, s.log
	if s.build.trailingLogs > 0 {
		conf.TrailingLogs = s.build.trailingLogs
	}
	tcp, udp := s.listen()
	var killed atomic.Bool
	dial := func(ctx context.Context, network, addr string) (net.Conn, error) {
		if killed.Load() {
			return nil, net.ErrClosed
		}
		return s.dial(ctx, network, addr)
	}
	trans, closeTransport := s.build.transport(s, tcp, dial)
	disk, closeStore := s.build.store(s)
	s.journal = new(journal)
	var fsm raft.FSM = s.journal
	snapshots, err := raft.NewFileSnapshotStoreWithLogger(s.dir, 2, s.log)
	check(t, err)
	var side *contract.Side
	ended := make(chan struct{})
	if !s.build.stock {
		s.plugin, err = dynatune.NewTransport(trans, dynatune.Config{Raft: conf, PacketConn: udp, Dial: dial})
		check(t, err)
		side = s.monitored(ended)
		trans, fsm = side.ForRaft(), s.plugin.TrackFSM(fsm)
	}
	s.Raft, err = raft.NewRaft(conf, fsm, disk, disk, snapshots, trans)
	check(t, err)
	if !s.build.stock {
		side.Watch(s.Raft)
		s.watcher, err = dynatune.Watch(s.Raft, s.plugin)
		check(t, err)
	}
	s.kill = func() {
		if killed.Swap(true) {
			return
		}
		// The sockets go first, so that the peers get no farewell.
		s.cut()
		_ = udp.Close()
		closeTransport()
		check(t, s.Shutdown().Error())
		close(ended)
		closeStore()
	}
}

// monitored puts the monitor of the contract between raft and the plugin.
func (s *server) monitored(ended <-chan struct{}) *contract.Side {
	side := &contract.Side{Transport: s.plugin, Monitor: s.monitor, ID: s.id, Done: ended, PreVote: true}
	side.Enter(s.plugin)
	return side
}

// A group is three servers that can be killed and restarted, in virtual time or on the real clock.
type group struct {
	*testing.T
	servers []*server
	written []string
}

func startGroup(t *testing.T, machines []machine, b build) *group {
	g, monitor := &group{T: t}, new(contract.Monitor)
	t.Cleanup(func() {
		for _, breach := range monitor.Breaches() {
			t.Error(breach)
		}
	})
	var members raft.Configuration
	for i, m := range machines {
		s := &server{machine: m, id: raft.ServerID(rune('a' + i)), build: b, dir: t.TempDir(), monitor: monitor}
		s.log, _ = logOnFailure(t, string(s.id))
		s.start(t)
		t.Cleanup(func() { s.kill() })
		g.servers = append(g.servers, s)
		members.Servers = append(members.Servers, raft.Server{ID: s.id, Address: raft.ServerAddress(s.addr)})
	}
	check(t, g.servers[0].BootstrapCluster(members).Error())
	g.write(1)
	g.await("fast failover to be armed", patience, func() bool {
		return b.stock || !slices.ContainsFunc(g.servers, func(s *server) bool { return !s.plugin.Status().Armed })
	})
	return g
}

func (g *group) await(what string, limit time.Duration, ok func() bool) {
	g.Helper()
	for start := time.Now(); !ok(); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > limit {
			g.Fatalf("waited %v for %s", limit, what)
		}
	}
}

// roles waits for a leader. It waits longer than gRPC's longest back-off.
func (g *group) roles() (leader *server, followers []*server) {
	g.Helper()
	leads := func(s *server) bool { return s.State() == raft.Leader }
	g.await("a leader", 3*time.Minute, func() bool {
		i := slices.IndexFunc(g.servers, leads)
		if i >= 0 {
			leader, followers = g.servers[i], slices.Delete(slices.Clone(g.servers), i, i+1)
		}
		return i >= 0
	})
	return leader, followers
}

// commit sends a command again if its outcome is unknown, so a journal may hold it twice in a row.
func (g *group) commit(command string) {
	g.Helper()
	g.await("a commit", patience, func() bool {
		leader, _ := g.roles()
		return leader.Apply([]byte(command), patience).Error() == nil
	})
	g.written = append(g.written, command)
}

func (g *group) write(count int) {
	g.Helper()
	for range count {
		g.commit(fmt.Sprint("write ", len(g.written)))
	}
}

func (g *group) hasAllWrites(s *server) bool {
	commands, _ := s.journal.contents()
	return slices.Equal(slices.Compact(commands), g.written)
}

func (g *group) awaitAllWrites() {
	g.Helper()
	for _, s := range g.servers {
		g.await(fmt.Sprint("all writes on ", s.id), patience, func() bool { return g.hasAllWrites(s) })
	}
}
