package raftfacts

import (
	"testing"
	"testing/synctest"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
)

func TestRecoveredRaftIsKnownUntilItStoresAnEntry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		must := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		conf, store, snapshots := raft.DefaultConfig(), raft.NewInmemStore(), raft.NewInmemSnapshotStore()
		conf.LocalID, conf.Logger = "a", hclog.NewNullLogger()
		_, trans := raft.NewInmemTransport("a")
		alone := raft.Configuration{Servers: []raft.Server{{ID: "a", Address: "a"}}}
		run := func(when string, want bool, then func(*raft.Raft)) {
			t.Helper()
			r, err := raft.NewRaft(conf, &raft.MockFSM{}, store, store, snapshots, trans)
			must(err)
			if got := NewRaft(r, must).MayBeRecovered(); got != want {
				t.Errorf("%s: got %v", when, got)
			}
			then(r)
			must(r.Shutdown().Error())
		}
		idle := func(*raft.Raft) {}
		writeAndSnapshot := func(r *raft.Raft) {
			<-r.LeaderCh()
			must(r.Apply(nil, 0).Error())
			must(r.Snapshot().Error())
		}

		run("with no state", false, idle)
		must(raft.BootstrapCluster(conf, store, store, snapshots, trans, alone))
		run("after a bootstrap", false, writeAndSnapshot)
		run("after a snapshot of the whole log", false, idle)
		must(raft.RecoverCluster(conf, &raft.MockFSM{}, store, store, snapshots, trans, alone))
		run("after a recovery", true, idle)
		run("after one more restart", true, writeAndSnapshot)
		run("after a write", false, idle)
	})
}
