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

type server struct {
	raft    *raft.Raft
	trans   *dynatune.Transport
	watcher *dynatune.Watcher
	fsm     *raft.MockFSM
}

// startPair starts a leader and a non-voter on loopback. Each gives raft the state machine that wrap returns.
func startPair(wrap func(*dynatune.Transport, raft.FSM) raft.FSM) (leader, follower server, stop func()) {
	return startPairWith(func(raft.StableStore) dynatune.Config { return dynatune.Config{} }, wrap)
}

// startPairWith also gives each server the settings that configure returns for its store.
func startPairWith(configure func(raft.StableStore) dynatune.Config, wrap func(*dynatune.Transport, raft.FSM) raft.FSM) (leader, follower server, stop func()) {
	must := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	start := func(id raft.ServerID) server {
		conf, store, s := raft.DefaultConfig(), raft.NewInmemStore(), server{fsm: &raft.MockFSM{}}
		conf.LocalID, conf.Logger = id, hclog.NewNullLogger()
		tcp, err := raft.NewTCPTransportWithLogger(exampleAddr(), nil, 3, 10*time.Second, conf.Logger)
		must(err)
		cfg := configure(store)
		cfg.Raft = conf
		s.trans, err = dynatune.NewTransport(tcp, cfg)
		must(err)
		s.raft, err = raft.NewRaft(conf, wrap(s.trans, s.fsm), store, store, raft.NewInmemSnapshotStore(), s.trans)
		must(err)
		s.watcher, err = dynatune.Watch(s.raft, s.trans)
		must(err)
		return s
	}
	leader, follower = start("n1"), start("n2")
	must(leader.raft.BootstrapCluster(raft.Configuration{Servers: []raft.Server{
		{ID: "n1", Address: leader.trans.LocalAddr()},
		{ID: "n2", Address: follower.trans.LocalAddr(), Suffrage: raft.Nonvoter},
	}}).Error())
	<-leader.raft.LeaderCh()
	for follower.raft.CommitIndex() == 0 {
		time.Sleep(time.Millisecond)
	}
	return leader, follower, func() {
		for _, s := range []server{leader, follower} {
			must(s.raft.Shutdown().Error())
			s.trans.CloseStreams()
		}
	}
}

func untracked(_ *dynatune.Transport, fsm raft.FSM) raft.FSM { return fsm }

func ExampleWatcher_ReadBarrier() {
	leader, follower, stop := startPair(untracked)
	defer stop()
	if err := leader.raft.Apply([]byte("hello"), time.Second).Error(); err != nil {
		log.Fatal(err)
	}

	for _, s := range []server{leader, follower} {
		var refusal *dynatune.ReadError
		if err := s.watcher.ReadBarrier(context.Background()); errors.As(err, &refusal) {
			fmt.Println("ask", refusal.LeaderID)
		} else {
			fmt.Printf("read %s\n", s.fsm.Logs())
		}
	}
	// Output:
	// read [hello]
	// ask n1
}

func ExampleTransport_TrackFSM() {
	// Every server passes trans.TrackFSM(fsm) to raft.NewRaft.
	leader, follower, stop := startPair(func(trans *dynatune.Transport, fsm raft.FSM) raft.FSM {
		return trans.TrackFSM(fsm)
	})
	defer stop()
	if err := leader.raft.Apply([]byte("hello"), time.Second).Error(); err != nil {
		log.Fatal(err)
	}

	if err := follower.watcher.ReadBarrier(context.Background()); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("the follower read %s\n", follower.fsm.Logs())
	// Output: the follower read [hello]
}
