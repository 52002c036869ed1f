// Command failover is a new user's first program. It runs three nodes on
// loopback, stops the leader, and fails unless a successor carries on.
package main

import (
	"fmt"
	"io"
	"log"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
)

const patience = 30 * time.Second

type node struct {
	*raft.Raft
	id    raft.ServerID
	trans *dynatune.Transport
	fsm   *raft.MockFSM
}

func main() {
	var nodes []node
	var members raft.Configuration
	for _, id := range []raft.ServerID{"a", "b", "c"} {
		n := start(id)
		nodes = append(nodes, n)
		members.Servers = append(members.Servers, raft.Server{ID: id, Address: n.trans.LocalAddr()})
	}
	check(nodes[0].BootstrapCluster(members).Error())
	await("fast failover to be armed", func() bool {
		return !slices.ContainsFunc(nodes, func(n node) bool { return !n.trans.Status().Armed })
	})

	old := leader(nodes)
	check(old.Apply([]byte("before"), patience).Error())
	check(old.Shutdown().Error())
	next := leader(nodes)
	check(next.Apply([]byte("after"), patience).Error())

	if applied := fmt.Sprintf("%s", next.fsm.Logs()); applied != "[before after]" {
		log.Fatalf("%s has applied %s", next.id, applied)
	}
	if next.trans.Status().Counters.Successions == 0 {
		log.Fatalf("%s took over through raft's own timer, not by succession", next.id)
	}
	fmt.Printf("%s took over from %s by succession, and has both writes\n", next.id, old.id)
}

func start(id raft.ServerID) node {
	conf := raft.DefaultConfig()
	conf.LocalID, conf.LogOutput = id, io.Discard
	n := node{id: id, fsm: &raft.MockFSM{}}
	// The port that the kernel picks for TCP may be taken for UDP.
	for attempt := 0; n.trans == nil; attempt++ {
		tcp, err := raft.NewTCPTransport("127.0.0.1:0", nil, 3, 10*time.Second, io.Discard)
		check(err)
		if n.trans, err = dynatune.NewTransport(tcp, dynatune.Config{Raft: conf}); attempt == 10 {
			check(err)
		}
	}
	store := raft.NewInmemStore()
	var err error
	n.Raft, err = raft.NewRaft(conf, n.fsm, store, store, raft.NewInmemSnapshotStore(), n.trans)
	check(err)
	_, err = dynatune.Watch(n.Raft, n.trans)
	check(err)
	return n
}

func leader(nodes []node) node {
	var i int
	await("a leader", func() bool {
		i = slices.IndexFunc(nodes, func(n node) bool { return n.State() == raft.Leader })
		return i >= 0
	})
	return nodes[i]
}

func await(what string, ok func() bool) {
	for start := time.Now(); !ok(); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > patience {
			log.Fatalf("gave up waiting for %s", what)
		}
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
