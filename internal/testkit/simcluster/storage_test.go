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
