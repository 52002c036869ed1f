package interop

import (
	"context"
	"flag"
	"fmt"
	"net"
	"sync"
	"testing"
	"time"

	transport "github.com/Jille/raft-grpc-transport"
	pb "github.com/Jille/raft-grpc-transport/proto"
	"github.com/hashicorp/raft"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/realhost"
)

var absence = flag.Duration("absence", 0, "keep a follower down for this long on real sockets, with the plugin and without")

// settling is how long a follower that has been greeted is called even though it is silent.
const settling = 3 * time.Second

// A route is the way from one server to another's address.
type route struct{ from, to string }

// A grpcGroup runs raft-grpc-transport with gRPC's defaults, and watches its dials and calls.
type grpcGroup struct {
	*group

	stores     map[raft.ServerID]*hangingStore
	transports []raft.Transport

	mu sync.Mutex
	// refused counts the dials that have failed.
	refused map[route]int
	// asked and answered count the plugin's own calls, which are of a negative protocol version.
	asked, answered map[route]int
}

// A hangingStore is a log whose writes can be made to block.
type hangingStore struct {
	*raft.InmemStore
	hang cable
}

func (s *hangingStore) StoreLogs(logs []*raft.Log) error {
	s.hang.wait()
	return s.InmemStore.StoreLogs(logs)
}

func startGRPCGroup(t *testing.T, machines []machine, stock bool) *grpcGroup {
	g := &grpcGroup{stores: map[raft.ServerID]*hangingStore{}, refused: map[route]int{}, asked: map[route]int{}, answered: map[route]int{}}
	t.Cleanup(func() {
		time.Sleep(100 * time.Millisecond)
		for _, trans := range g.transports {
			trans.(raft.WithPeers).DisconnectAll() // A call after Close opens a channel anew.
		}
	})
	g.group = startGroup(t, machines, build{stock: stock, transport: g.transport, store: g.store})
	return g
}

func (g *grpcGroup) store(s *server) (store, func()) {
	if g.stores[s.id] == nil {
		g.stores[s.id] = &hangingStore{InmemStore: raft.NewInmemStore()}
	}
	return g.stores[s.id], func() {}
}

func (g *grpcGroup) transport(s *server, listener net.Listener, dial dialer) (raft.Transport, func()) {
	connect := func(ctx context.Context, addr string) (net.Conn, error) {
		conn, err := dial(ctx, "tcp", addr)
		if err != nil {
			g.count(g.refused, route{s.addr, addr})
		}
		return conn, err
	}
	call := func(ctx context.Context, method string, req, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
		if sent, ok := req.(*pb.AppendEntriesRequest); ok && sent.GetRpcHeader().GetProtocolVersion() < 0 {
			g.count(g.asked, route{s.addr, conn.Target()})
			defer g.count(g.answered, route{s.addr, conn.Target()})
		}
		return invoke(ctx, method, req, reply, conn, options...)
	}
	manager := transport.New(raft.ServerAddress(s.addr), []grpc.DialOption{
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithContextDialer(connect), grpc.WithUnaryInterceptor(call),
	})
	g.transports = append(g.transports, manager.Transport())
	service := grpc.NewServer()
	manager.Register(service)
	go func() { _ = service.Serve(listener) }() // It returns at Stop.
	return manager.Transport(), func() {
		service.Stop()
		_ = manager.Close()
	}
}

func (g *grpcGroup) count(counts map[route]int, r route) {
	g.mu.Lock()
	defer g.mu.Unlock()
	counts[r]++
}

func (g *grpcGroup) counted(counts map[route]int, from, to *server) int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return counts[route{from.addr, to.addr}]
}

// outlast keeps a follower down under light writes, and kills the leader 3 s after its return.
// It returns how long the next commit then takes, and how often the other follower has dialled the absent one.
func (g *grpcGroup) outlast(absence time.Duration) (outage time.Duration, dials int) {
	leader, followers := g.roles()
	absent, other := followers[0], followers[1]
	absent.kill()
	for end := time.Now().Add(absence); time.Now().Before(end); time.Sleep(time.Second) {
		g.write(1)
	}
	absent.start(g.T)
	time.Sleep(3 * time.Second)
	if leader.State() != raft.Leader {
		g.Fatal("the leader was deposed during the absence")
	}
	dials = g.counted(g.refused, other, absent)
	killed := time.Now()
	leader.kill()
	g.write(1)
	return time.Since(killed), dials
}

func TestGRPCFailoverAfterAFollowersAbsenceIsNoSlowerThanStock(t *testing.T) {
	t.Parallel()
	run := func(stock bool) (outage time.Duration) {
		simulate(t, time.Millisecond, func(t *testing.T, machines []machine) {
			g := startGRPCGroup(t, machines, stock)
			time.Sleep(settling)
			outage, _ = g.outlast(100 * time.Second)
		})
		return outage
	}
	if outage, stock := run(false), run(true); outage > stock {
		t.Errorf("the outage took %v, and %v with stock raft", outage, stock)
	}
}

// One call that fails is enough for gRPC to go on dialling by itself, at intervals that grow to two
// minutes. In between it fails every call at once, and so a request for a vote too.
func TestGRPCFollowerDoesNotDialOneThatHasDied(t *testing.T) {
	t.Parallel()
	for age := settling; age < 12*time.Second; age += 2700 * time.Millisecond {
		simulate(t, time.Millisecond, func(t *testing.T, machines []machine) {
			g := startGRPCGroup(t, machines, false)
			time.Sleep(age)
			if _, dials := g.outlast(5 * time.Second); dials > 0 {
				t.Errorf("a follower died after %v, and the other dialled it %d times", age, dials)
			}
		})
	}
}

func TestGRPCAbsenceOnRealSockets(t *testing.T) {
	if *absence == 0 {
		t.Skip("run make absence")
	}
	// Stock raft needs two time-outs of up to 2 s each, and more if the vote splits.
	const limit = 5 * time.Second
	for round := range 5 {
		for name, stock := range map[string]bool{"stock": true, "plugin": false} {
			t.Run(fmt.Sprint(name, " ", round), func(t *testing.T) {
				t.Parallel()
				g := startGRPCGroup(t, []machine{onLoopback(t), onLoopback(t), onLoopback(t)}, stock)
				time.Sleep(settling + time.Duration(round)*2*time.Second)
				outage, dials := g.outlast(*absence)
				t.Logf("the outage took %v; the other follower dialled the absent one %d times", outage.Round(time.Millisecond), dials)
				if !stock && outage > limit {
					t.Errorf("that is over %v", limit)
				}
			})
		}
	}
}

func onLoopback(t *testing.T) machine {
	addr := realhost.FreeAddr(t)
	listen := func() (net.Listener, net.PacketConn) {
		tcp, err := net.Listen("tcp", addr)
		check(t, err)
		udp, err := net.ListenPacket("udp", addr)
		check(t, err)
		return tcp, udp
	}
	return machine{addr, listen, new(net.Dialer).DialContext, func() {}}
}

// In a new term, followers check their connections to each other with knocks.
// One that had to wait for the peer's main loop would make a slow disk look like a dead connection.
func TestGRPCKnockIsAnsweredWhileThePeersDiskHangs(t *testing.T) {
	t.Parallel()
	simulate(t, time.Millisecond, func(t *testing.T, machines []machine) {
		g := startGRPCGroup(t, machines, false)
		g.awaitAllWrites()
		asker, followers := g.roles()
		hung, heir := followers[0], followers[1]
		g.stores[hung.id].hang.pull()
		defer g.stores[hung.id].hang.plugIn()
		// The first leader's entry blocks raft's main loop, and the next one's waits for that loop.
		g.write(1)
		before := g.counted(g.asked, asker, hung)
		check(t, asker.LeadershipTransferToServer(heir.id, raft.ServerAddress(heir.addr)).Error())
		g.write(1)
		time.Sleep(3 * time.Second)

		knocks, answers := g.counted(g.asked, asker, hung)-before, g.counted(g.answered, asker, hung)-before
		if knocks == 0 || answers < knocks {
			t.Errorf("%d of %d knocks have been answered", answers, knocks)
		}
	})
}
