package simcluster

import (
	"errors"
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

func TestMonotonicLogRefusesGaps(t *testing.T) {
	opts := Options{Prepare: func(n *Node) { n.Disk.SetMonotonic(true) }}
	onStock(t, opts, func(t *testing.T, _ *Cluster, leader *Node) {
		must(leader.Write("k", "v", time.Second))
		leader.Kill()
		log := leader.Disk.open()
		first, last := log.bounds()
		for what, err := range map[string]error{
			"skipping an index":   log.StoreLog(&raft.Log{Index: last + 2}),
			"repeating an index":  log.StoreLog(&raft.Log{Index: last}),
			"deleting the middle": log.DeleteRange(first+1, last-1),
		} {
			if !errors.Is(err, errGap) {
				t.Errorf("%s gave %v", what, err)
			}
		}
		must(log.DeleteRange(first, last))
		if err := log.StoreLog(&raft.Log{Index: 1000}); err != nil || !log.IsMonotonic() {
			t.Errorf("an empty log gave %v, and IsMonotonic is %t", err, log.IsMonotonic())
		}
	})
}

func TestRecoveredServerLeadsAloneWithItsState(t *testing.T) {
	onStock(t, Options{}, func(t *testing.T, c *Cluster, leader *Node) {
		must(leader.Write("k", "v", time.Second))
		for _, n := range c.Followers() {
			n.Kill()
		}
		leader.Recover(leader)
		leader.Recover(leader) // this time its log is empty
		must(c.Settle(time.Second).Write("other", "v", time.Second))
		if value, _ := leader.FSM().Get("k"); value != "v" {
			t.Errorf("recovered %q", value)
		}
	})
}

func TestFailedRestoreDropsTheState(t *testing.T) {
	onStock(t, Options{}, func(t *testing.T, _ *Cluster, leader *Node) {
		must(leader.Write("k", "v", time.Second))
		taken := leader.Raft().Snapshot()
		must(taken.Error())
		meta, _, err := taken.Open()
		must(err)
		leader.FSM().FailRestores(1)
		for _, want := range []string{"", "v"} {
			_, source, err := leader.snapshots.Open(meta.ID)
			must(err)
			err = leader.FSM().Restore(source)
			if value, _ := leader.FSM().Get("k"); value != want || (err == nil) != (want != "") {
				t.Errorf("Restore gave %v and left %q, want %q", err, value, want)
			}
		}
	})
}

// relapse has a follower sent a snapshot that ends before its log, and returns the follower.
func relapse(t *testing.T, c *Cluster, leader *Node) *Node {
	t.Helper()
	follower := c.Followers()[0]
	must(leader.RestoreBackup("k", "restored", 0))
	must(leader.Write("k", "v", time.Second))
	time.Sleep(time.Second)
	if follower.SnapshotLoops() {
		t.Error("a follower that has caught up is said to loop")
	}
	follower.Disk.Fail()
	must(leader.Write("k", "w", time.Second))
	time.Sleep(2 * time.Second)
	follower.Disk.Repair()
	if !follower.SnapshotLoops() {
		t.Fatal("the follower is not sent the snapshot again and again")
	}
	return follower
}

func TestStockRaftLosesEntriesToASnapshotUnlessTheDiskReturnsThem(t *testing.T) {
	for _, returned := range []bool{false, true} {
		opts := Options{RestoreTime: 50 * time.Millisecond, Prepare: func(n *Node) {
			n.Disk.SetMonotonic(true)
			if returned {
				n.Disk.ReturnLostEntries()
			}
		}}
		onStock(t, opts, func(t *testing.T, c *Cluster, leader *Node) {
			follower := relapse(t, c, leader)
			believed := follower.Raft().LastIndex()
			if _, last := follower.Disk.volume.bounds(); last != 0 {
				t.Errorf("under the same leader the log ends at %d, want it empty", last)
			}
			leader.Kill()
			follower.Restart()
			if kept := follower.Raft().LastIndex() == believed; kept != returned {
				t.Errorf("after a restart the log ends at %d of %d (returned: %t)", follower.Raft().LastIndex(), believed, returned)
			}
		})
	}
}

func TestRevertForgetsLaterTermsAndEntries(t *testing.T) {
	onStock(t, Options{}, func(t *testing.T, c *Cluster, leader *Node) {
		image, term := leader.Image(), leader.Raft().CurrentTerm()
		index, _ := leader.LastEntry()
		must(leader.Raft().LeadershipTransfer().Error())
		must(c.Settle(time.Second).Write("k", "v", time.Second))
		time.Sleep(time.Second)
		must(leader.Raft().Snapshot().Error())
		leader.Revert(image)
		if r := leader.Raft(); r.CurrentTerm() != term || r.LastIndex() != index {
			t.Errorf("it is at term %d and index %d, want %d and %d", r.CurrentTerm(), r.LastIndex(), term, index)
		}
	})
}

func TestSlowVotesDelayAnElectionAndNoWrite(t *testing.T) {
	const latency = 50 * time.Millisecond
	onStock(t, Options{}, func(t *testing.T, c *Cluster, leader *Node) {
		for _, n := range c.Nodes {
			n.Disk.SetVoteLatency(latency)
		}
		must(leader.Write("k", "v", latency/2))
		began, term := time.Now(), c.Term()
		leader.Raft().LeadershipTransfer()
		if e, ok := c.AwaitElection(term, time.Minute); !ok || e.At.Sub(began) < 3*latency {
			t.Errorf("the election took %v (won: %t)", e.At.Sub(began), ok)
		}
	})
}
