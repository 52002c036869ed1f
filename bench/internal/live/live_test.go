package live

import (
	"errors"
	"os"
	"slices"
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
	for _, sys := range system.Among(system.All, system.Default, system.PaxosTuned) {
		t.Run(sys.Name, func(t *testing.T) {
			t.Parallel()
			r := result.Failover{Outcome: result.Unsteady}
			// A busy machine may cost a cluster its leader just before the freeze.
			for try := 0; try < attempts && r.Outcome == result.Unsteady; try++ {
				var err error
				if r, err = (trial{place{result.WAN, 3, 40 * ms}, sys, 0}).failover(t.Context()); err != nil {
					t.Fatal(err)
				}
			}
			if r.Outcome != result.Replaced || r.Source != result.Real || r.RTTMs < 40 || r.LeaderMs < r.DetectMs || r.CommitMs < r.LeaderMs+40 {
				t.Errorf("got %+v", r)
			}
		})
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
