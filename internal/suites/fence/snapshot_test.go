package fence

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// Raft installs a snapshot even if its own state is newer, and then panics for want of the entries that
// it has compacted. The contract allows such a delivery, and chance rarely sets it up.
func TestMisdirectedSnapshotTakesNoOtherServerBack(t *testing.T) {
	var misdirected atomic.Bool
	s := newSchedule(0, func(string, float64) { misdirected.Store(true) })
	opts := simcluster.Options{Outer: s.mislead, Raft: func(_ *node, conf *raft.Config) { conf.TrailingLogs = 5 }}
	harness.Simulate(t, opts, func(sim *harness.Sim) {
		laggard, ahead := sim.Followers()[0], sim.Followers()[1]
		laggard.Kill()
		for _, n := range []*node{sim.Incumbent, ahead} {
			sim.Steady()
			sim.Must(n.Raft().Snapshot().Error())
		}
		s.mood.set(map[mistake]float64{wrongSeat: 1})
		laggard.Restart()
		time.Sleep(20 * time.Second)
		s.mood.set(nil)
		sim.Eventually(time.Minute, "the laggard has a snapshot", func() bool { return laggard.Raft().Stats()["last_snapshot_index"] != "0" })
	})
	if !misdirected.Load() {
		t.Error("no snapshot was misdirected")
	}
}
