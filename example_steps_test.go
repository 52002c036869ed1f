package dynatune_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
)

// The first step wraps the transport, and leaves the host's reads as they are.
func Example_step1Wrap() {
	unguarded := func(raft.StableStore) dynatune.Config { return dynatune.Config{UnguardedReads: true} }
	leader, follower, stop := startPairWith(unguarded, untracked)
	defer stop()
	if err := leader.raft.Apply([]byte("hello"), time.Second).Error(); err != nil {
		log.Fatal(err)
	}

	for _, s := range []server{leader, follower} {
		if s.raft.State() == raft.Leader {
			fmt.Printf("read %s\n", s.fsm.Logs())
		} else {
			fmt.Println("not the leader")
		}
	}
	// Output:
	// read [hello]
	// not the leader
}

// The second step forwards through WithLeader.
func Example_step2Forward() {
	unguarded := func(raft.StableStore) dynatune.Config { return dynatune.Config{UnguardedReads: true} }
	leader, follower, stop := startPairWith(unguarded, untracked)
	defer stop()

	// send stands for the host's own RPC, which must return when ctx ends. Its first connection breaks.
	connected := false
	send := func(_ context.Context, to dynatune.Leader, command string) error {
		fmt.Printf("send %q to %s\n", command, to.ID)
		if !connected {
			connected = true
			return io.ErrUnexpectedEOF
		}
		return leader.raft.Apply([]byte(command), time.Second).Error()
	}

	err := follower.watcher.WithLeader(context.Background(), func(ctx context.Context, l dynatune.Leader) error {
		err := send(ctx, l, "hello")
		if errors.Is(err, io.ErrUnexpectedEOF) || err != nil && ctx.Err() != nil {
			// The outcome is unknown, so this is only for a command that does no harm twice.
			return errors.Join(dynatune.ErrRetry, err)
		}
		return err
	})
	fmt.Printf("%v; the leader has %s\n", err, leader.fsm.Logs())
	// Output:
	// send "hello" to n1
	// send "hello" to n1
	// <nil>; the leader has [hello]
}

// The third step guards each read and each check of authority, and so needs no UnguardedReads.
func Example_step3Guard() {
	finished := func(stable raft.StableStore) dynatune.Config { return dynatune.Config{StableStore: stable} }
	leader, follower, stop := startPairWith(finished, (*dynatune.Transport).TrackFSM)
	defer stop()

	authorize := func(ctx context.Context, s server, token string) error {
		if err := s.watcher.ReadBarrier(ctx); err != nil {
			return err
		}
		if slices.ContainsFunc(s.fsm.Logs(), func(command []byte) bool { return string(command) == "revoke "+token }) {
			return errors.New("the token is revoked")
		}
		return nil
	}

	fmt.Println(authorize(context.Background(), follower, "t1"))
	if err := leader.raft.Apply([]byte("revoke t1"), time.Second).Error(); err != nil {
		log.Fatal(err)
	}
	fmt.Println(authorize(context.Background(), follower, "t1"))
	// Output:
	// <nil>
	// the token is revoked
}
