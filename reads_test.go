package dynatune_test

import (
	"context"
	"fmt"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/realhost"
)

func TestReadBarrierUnderTheLeaseAllocatesNothing(t *testing.T) {
	harness.NeedsFullRun(t)
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	for _, tracked := range []bool{false, true} {
		harness.Simulate(t, options{Prepare: func(n *node) { n.Tracked = tracked }}, func(s *harness.Sim) {
			watcher, ctx := s.Incumbent.Watcher(), context.Background()
			s.Must(watcher.ReadBarrier(ctx))
			// Each read follows a write, so that no cache can hide what the first one costs.
			// The runtime's own work may add to a few of the counts.
			allocating := 0
			for i := range 50 {
				s.Must(s.Incumbent.Write("k", fmt.Sprint(i), time.Second))
				synctest.Wait()
				var before, after runtime.MemStats
				runtime.ReadMemStats(&before)
				err := watcher.ReadBarrier(ctx)
				runtime.ReadMemStats(&after)
				if s.Must(err); after.Mallocs != before.Mallocs {
					allocating++
				}
			}
			if each := testing.AllocsPerRun(1000, func() { _ = watcher.ReadBarrier(ctx) }); each > 0 || allocating > 5 {
				s.Errorf("tracked %v: %v allocations a read, and %d of 50 reads after a write allocated", tracked, each, allocating)
			}
		})
	}
}

func TestFollowerReadsAreRightIfTheLeaderDiscardsItsTrackedFSM(t *testing.T) {
	first := true
	leader, follower, stop := startPair(func(trans *dynatune.Transport, fsm raft.FSM) raft.FSM {
		tracked := trans.TrackFSM(fsm)
		if first {
			first, tracked = false, fsm
		}
		return tracked
	})
	defer stop()
	for writes := 1; writes <= 5; writes++ {
		check(t, leader.raft.Apply([]byte("x"), time.Minute).Error())
		if check(t, follower.watcher.ReadBarrier(t.Context())); len(follower.fsm.Logs()) != writes {
			t.Errorf("the follower read %d of %d writes", len(follower.fsm.Logs()), writes)
		}
	}
}

func BenchmarkReadBarrierUnderTheLease(b *testing.B) {
	hosts := realhost.New("a", "b", "c")
	watchers := make(map[*realhost.Host]*dynatune.Watcher)
	for _, h := range hosts {
		conf := realhost.RaftConfig(h.ID)
		trans, err := dynatune.NewTransport(realhost.TCPTransport(b, exampleAddr(), nil), dynatune.Config{Raft: conf})
		check(b, err)
		r, err := raft.NewRaft(conf, trans.TrackFSM(&raft.MockFSM{}), h.Store, h.Store, raft.NewInmemSnapshotStore(), trans)
		check(b, err)
		b.Cleanup(func() { _ = r.Shutdown().Error() })
		watchers[h], err = dynatune.Watch(r, trans)
		check(b, err)
		h.Trans, h.Raft = trans, r
	}
	realhost.Bootstrap(b, hosts)
	watcher, ctx := watchers[realhost.AwaitArmed(b, hosts)], b.Context()
	b.ReportAllocs()
	for b.Loop() {
		if err := watcher.ReadBarrier(ctx); err != nil {
			b.Fatal(err)
		}
	}
}
