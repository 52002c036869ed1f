package live

import (
	"context"
	"errors"
	"net"
	"os"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
)

func TestMain(m *testing.M) {
	demo.Init()
	Init()
	os.Exit(m.Run())
}

// It asserts the order of events, and no speed.
func TestFailoverOfRealProcesses(t *testing.T) {
	if err := demo.CanFreeze(); err != nil {
		t.Skip(err)
	}
	t.Parallel()
	at, systems := place{scenario: result.WAN, nodes: 3, rtt: 40 * ms}, system.Among(system.All, system.Default, system.PaxosTuned)
	for _, trial := range append(interleave(at, systems, 1), interleave(at.killed(), systems[:1], 1)...) {
		t.Run(trial.String(), func(t *testing.T) {
			t.Parallel()
			r := result.Failover{Outcome: result.Unsteady}
			// A busy machine may cost a cluster its leader just before the freeze.
			for try := 0; try < attempts && r.Outcome == result.Unsteady; try++ {
				var err error
				if r, err = trial.failover(t.Context()); err != nil {
					t.Fatal(err)
				}
			}
			if r.Outcome != result.Replaced || r.Source != result.Real || r.RTTMs < 40 || r.LeaderMs < r.DetectMs || r.CommitMs < r.LeaderMs+40 {
				t.Errorf("got %+v", r)
			}
		})
	}
}

func TestProbeReachesTheNodeBehindItsProxy(t *testing.T) {
	node, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer node.Close()
	// Nothing listens on port 0, whatever else runs on the machine.
	spec := clusterSpec{Peers: []string{"alive", "dead"}, Binds: []string{node.Addr().String(), "127.0.0.1:0"}, RTT: 20 * ms}
	began := time.Now()
	conn, err := spec.probe(t.Context(), "tcp", "alive")
	if err != nil || time.Since(began) < spec.RTT {
		t.Fatalf("got %v after %v, want a connection after a round trip", err, time.Since(began))
	}
	conn.Close()
	if _, err := spec.probe(t.Context(), "tcp", "dead"); !errors.As(err, new(syscall.Errno)) {
		t.Errorf("got %v, want the kernel's error", err)
	}
}

func TestPackedClusterIsLedByTheLoneNode(t *testing.T) {
	t.Parallel()
	packed := trial{place: place{nodes: 5, packed: true}, system: system.Among(system.All, system.Stock)[0]}
	err := packed.withCluster(t.Context(), func(ctx context.Context, c *cluster) error {
		r, _, err := c.settle(ctx, 0)
		if err != nil {
			return err
		}
		if r.leader != c.nodes[0] || c.nodes[0].process == c.nodes[1].process || c.nodes[1].process != c.nodes[4].process {
			t.Errorf("%s leads", r.leader.control)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestSilentClusterIsGivenUp(t *testing.T) {
	if err := demo.CanFreeze(); err != nil {
		t.Skip(err)
	}
	t.Parallel()
	hasty := trial{place: place{nodes: 1}, system: system.System{Name: system.Stock}} // no Scale, so no patience
	err := hasty.withCluster(t.Context(), func(ctx context.Context, c *cluster) error {
		if err := c.nodes[0].process.Freeze(); err != nil {
			return err
		}
		_, _, err := c.settle(ctx, time.Hour)
		return err
	})
	if !errors.Is(err, errUnsteady) {
		t.Errorf("got %v, want it given up", err)
	}
}

func TestLoadCountsAnswersInTheWindow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		agent := &Agent{verify: func() error { time.Sleep(7 * ms); return nil }}
		var got result.Load
		err := agent.Load(Window{Length: 1250 * ms, Op: result.Read, Clients: 4}, &got)
		// The 36th to the 178th answer of each client fall between 250 and 1250 ms.
		if want := (result.Load{Op: result.Read, Clients: 4, PerSecond: 4 * 143, P50Ms: 7, P99Ms: 7}); err != nil || got != want {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}

		refused := errors.New("not the leader")
		agent.verify = func() error { return refused }
		if err := agent.Load(Window{Length: time.Second, Op: result.Read, Clients: 4}, &got); !errors.Is(err, refused) {
			t.Errorf("got %v, want the requests' error", err)
		}
	})
}

func TestInterleaveLetsEachGoFirst(t *testing.T) {
	var order []string
	for _, trial := range interleave(place{}, Plan{Systems: system.Among(system.All, system.Default)}.withStock(system.Default, system.Jitter), 2) {
		order = append(order, trial.system.Name)
	}
	if want := []string{system.Stock, system.Default, system.Default, system.Stock}; !slices.Equal(order, want) {
		t.Errorf("the order is %v, want %v", order, want)
	}
}
