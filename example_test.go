package dynatune_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
)

// startNode starts a group of one on loopback, with the plugin.
func startNode() (*raft.Raft, *dynatune.Transport, *dynatune.Watcher) {
	conf := raft.DefaultConfig()
	conf.LocalID, conf.Logger = "n1", hclog.NewNullLogger()
	_, inner := raft.NewInmemTransport("")
	trans, err := dynatune.NewTransport(inner, dynatune.Config{Raft: conf})
	if err != nil {
		log.Fatal(err)
	}
	store := raft.NewInmemStore()
	r, err := raft.NewRaft(conf, &raft.MockFSM{}, store, store, raft.NewInmemSnapshotStore(), trans)
	if err != nil {
		log.Fatal(err)
	}
	watcher, err := dynatune.Watch(r, trans)
	if err != nil {
		log.Fatal(err)
	}
	r.BootstrapCluster(raft.Configuration{Servers: []raft.Server{{ID: conf.LocalID, Address: trans.LocalAddr()}}})
	<-r.LeaderCh()
	return r, trans, watcher
}

func Example() {
	conf := raft.DefaultConfig()
	conf.LocalID, conf.Logger = "n1", hclog.NewNullLogger()
	tcp, err := raft.NewTCPTransportWithLogger(exampleAddr(), nil, 3, 10*time.Second, conf.Logger)
	if err != nil {
		log.Fatal(err)
	}

	// The first call wraps the transport.
	trans, err := dynatune.NewTransport(tcp, dynatune.Config{Raft: conf})
	if err != nil {
		log.Fatal(err)
	}
	store := raft.NewInmemStore()
	r, err := raft.NewRaft(conf, &raft.MockFSM{}, store, store, raft.NewInmemSnapshotStore(), trans)
	if err != nil {
		log.Fatal(err)
	}
	// The second starts the plugin.
	if _, err := dynatune.Watch(r, trans); err != nil {
		log.Fatal(err)
	}

	status := trans.Status()
	fmt.Printf("mode %v, armed %v: %s\n", status.Mode, status.Armed, status.Reason)
	fmt.Println(r.Shutdown().Error()) // stops the plugin too
	// Output:
	// mode on, armed false: there is no leader
	// <nil>
}

func ExampleTransport_VerifyLeader() {
	r, trans, _ := startNode()
	defer func() { _ = r.Shutdown().Error() }()

	// Once in each term, let the state machine catch up with earlier ones.
	if err := r.Barrier(time.Second).Error(); err != nil {
		log.Fatal(err)
	}
	// Then, for each read: the lease costs no round trip while it holds.
	if !trans.HasLease() {
		if err := trans.VerifyLeader(context.Background()); err != nil {
			log.Fatal(err)
		}
	}
	fmt.Println("safe to read")
	// Output: safe to read
}

func ExampleWatcher_ReloadConfig() {
	r, _, watcher := startNode()
	defer func() { _ = r.Shutdown().Error() }()

	rc := watcher.ReloadableConfig()
	rc.HeartbeatTimeout, rc.ElectionTimeout = 2*time.Second, 2*time.Second
	if err := watcher.ReloadConfig(rc); err != nil {
		log.Fatal(err)
	}
	fmt.Println(watcher.ReloadableConfig().HeartbeatTimeout)
	// Output: 2s
}
