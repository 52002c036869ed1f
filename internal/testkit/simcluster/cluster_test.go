package simcluster

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"
)

func onStock(t *testing.T, opts Options, f func(t *testing.T, c *Cluster, leader *Node)) {
	synctest.Test(t, func(t *testing.T) {
		opts.Stock = true
		c := New(opts)
		defer c.Close()
		f(t, c, c.Settle(time.Second))
	})
}

func TestReseatRotatesAddressesAndKeepsTheConfiguration(t *testing.T) {
	onStock(t, Options{Voters: 5}, func(t *testing.T, c *Cluster, _ *Node) {
		c.Reseat(c.Nodes[:3]...)
		servers := c.Nodes[0].Raft().GetConfiguration().Configuration().Servers
		for i, seat := range []int{1, 2, 0, 3, 4} {
			if got, want := c.Nodes[i].Inner().LocalAddr(), servers[seat].Address; got != want || !c.Nodes[i].Running() {
				t.Errorf("node %d is at %s, want it running at %s", i, got, want)
			}
		}
	})
}

// Synctest fails at any goroutine that is left. Raft shuts itself down when it is removed, and no later Shutdown waits.
func TestStopEndsThePipelinesOfARaftThatHasShutItselfDown(t *testing.T) {
	onStock(t, Options{}, func(t *testing.T, c *Cluster, leader *Node) {
		f := c.Followers()[0]
		if _, err := leader.latest().stock.AppendEntriesPipeline(f.ID, f.Addr); err != nil {
			t.Fatal(err)
		}
		leader.Raft().Shutdown()
	})
}

func TestFullDiskOutlastsARestart(t *testing.T) {
	onStock(t, Options{}, func(t *testing.T, c *Cluster, _ *Node) {
		full, failed := c.Followers()[0], c.Followers()[1]
		full.Disk.Fill()
		failed.Disk.Fail()
		full.Restart()
		failed.Restart()
		entry := &raft.Log{Index: 1000}
		if full.Disk.open().StoreLog(entry) == nil || failed.Disk.open().StoreLog(entry) != nil {
			t.Error("after a restart only the full disk should fail")
		}
		full.Disk.Repair()
		must(full.Disk.open().StoreLog(entry))
	})
}

func TestSnapshotIsPaddedAndStillRestores(t *testing.T) {
	const size = 1 << 20
	onStock(t, Options{SnapshotSize: size}, func(t *testing.T, _ *Cluster, leader *Node) {
		must(leader.Write("k", "v", time.Second))
		must(leader.Raft().Snapshot().Error())
		if list, _ := leader.snapshots.List(); list[0].Size < size {
			t.Errorf("the snapshot has %d bytes", list[0].Size)
		}
		leader.Restart()
		if value, _ := leader.FSM().Get("k"); value != "v" {
			t.Errorf("restored %q", value)
		}
	})
}

func TestSlowApplyDelaysEachAnswerOfTheLeader(t *testing.T) {
	var commits atomic.Int64
	onStock(t, Options{Committed: func(*Node) { commits.Add(1) }}, func(t *testing.T, _ *Cluster, leader *Node) {
		leader.FSM().SetApplyTime(time.Second)
		began := time.Now()
		for range 3 {
			must(leader.Write("k", "v", time.Minute))
		}
		if took := time.Since(began).Round(time.Second); took != 3*time.Second || commits.Load() != 3 {
			t.Errorf("three writes took %v, and %d commits were told", took, commits.Load())
		}
	})
}

func TestSnapshotThatIsCutShortLeavesTheLastOne(t *testing.T) {
	onStock(t, Options{}, func(t *testing.T, _ *Cluster, leader *Node) {
		must(leader.Write("k", "v", time.Second))
		must(leader.Raft().Snapshot().Error())
		_, err := leader.snapshots.Create(raft.SnapshotVersionMax, 1000, 1000, raft.Configuration{}, 1, leader.Inner())
		must(err)
		leader.Restart()
		if value, _ := leader.FSM().Get("k"); value != "v" {
			t.Errorf("restored %q", value)
		}
	})
}
