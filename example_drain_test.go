package dynatune_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
)

type drainable struct {
	raft    *raft.Raft
	trans   *dynatune.Transport
	watcher *dynatune.Watcher
}

// startThree starts the servers n1, n2 and n3 on loopback.
func startThree() (servers []drainable) {
	var members raft.Configuration
	for _, id := range []raft.ServerID{"n1", "n2", "n3"} {
		conf := raft.DefaultConfig()
		conf.LocalID, conf.Logger = id, hclog.NewNullLogger()
		tcp, err := raft.NewTCPTransportWithLogger(exampleAddr(), nil, 3, 10*time.Second, conf.Logger)
		if err != nil {
			log.Fatal(err)
		}
		trans, err := dynatune.NewTransport(tcp, dynatune.Config{Raft: conf})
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
		servers = append(servers, drainable{r, trans, watcher})
		members.Servers = append(members.Servers, raft.Server{ID: id, Address: trans.LocalAddr()})
	}
	if err := servers[0].raft.BootstrapCluster(members).Error(); err != nil {
		log.Fatal(err)
	}
	return servers
}

func ExampleWatcher_Drain() {
	servers := startThree()
	defer func() {
		for _, s := range servers {
			_ = s.raft.Shutdown().Error()
			s.trans.CloseStreams()
		}
	}()

	// If n1 leads, it hands over. Either way it waits until n2 and n3 can do without it.
	if err := servers[0].watcher.Drain(context.Background()); err != nil {
		log.Fatal(err)
	}
	fmt.Println("n1 stops:", servers[0].raft.Shutdown().Error())

	// Until n1 is back, the group needs n2. The error says that n1 does not answer.
	ctx, cancel := context.WithTimeout(context.Background(), 300*time.Millisecond)
	defer cancel()
	err := servers[1].watcher.Drain(ctx)
	fmt.Println("n2 must stay:", errors.Is(err, dynatune.ErrNotDrained))
	// Output:
	// n1 stops: <nil>
	// n2 must stay: true
}
