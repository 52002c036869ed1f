package dynatune_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
)

// TestAdoptersStory runs three servers on real loopback sockets and the real clock, through the
// public API alone. It asserts nothing about speed, and lets a busy machine cause elections.
func TestAdoptersStory(t *testing.T) {
	t.Parallel()
	g := startAdopters(t, "a", "b", "c")

	t.Log("Every server reads what has been written.")
	g.write("first")
	g.wantEveryReadToSee("first")

	t.Log("The leader stops without draining, and the plugin has another server stand.")
	stopped := g.failOver("after the failover")
	g.wantEveryReadToSee("after the failover")

	t.Log("The stopped server refuses reads, and neither survivor may be stopped.")
	if err := stopped.readBarrier(t.Context()); !errors.Is(err, dynatune.ErrCannotRead) {
		t.Errorf("a read on the stopped server: got %v, want ErrCannotRead", err)
	}
	for _, a := range g.running() {
		ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
		if err := a.watcher.Drain(ctx); !errors.Is(err, dynatune.ErrNotDrained) {
			t.Errorf("draining %s: got %v, want ErrNotDrained", a.id, err)
		}
		cancel()
	}

	t.Log("It restarts, and reads what it has missed.")
	stopped.start(t)
	g.wantEveryReadToSee("after the failover")

	t.Log("The leader drains and stops, and the others go on.")
	g.drainLeader().stop(t)
	g.write("after the drain")
	g.wantEveryReadToSee("after the drain")
}

// An adopter is one server of a program that has applied the README's patch.
type adopter struct {
	id    raft.ServerID
	addr  string
	store *raft.InmemStore

	// These belong to the latest run.
	tcp         *raft.NetworkTransport
	fsm         *raft.MockFSM
	trans       *dynatune.Transport
	raft        *raft.Raft
	watcher     *dynatune.Watcher
	readBarrier func(context.Context) error
}

// start holds the README's first block of Go, with its errors checked. Another test compares the two.
func (a *adopter) start(t *testing.T) {
	conf := raft.DefaultConfig()
	conf.LocalID, conf.Logger = a.id, hclog.NewNullLogger()
	tcp, err := raft.NewTCPTransportWithLogger(a.addr, nil, 3, 10*time.Second, conf.Logger)
	check(t, err)
	fsm, logs, stable, snaps := &raft.MockFSM{}, a.store, a.store, raft.NewInmemSnapshotStore()

	// README begins
	trans, err := dynatune.NewTransport(tcp, dynatune.Config{Raft: conf, StableStore: stable})
	check(t, err)
	r, err := raft.NewRaft(conf, trans.TrackFSM(fsm), logs, stable, snaps, trans)
	check(t, err)
	watcher, err := dynatune.Watch(r, trans)
	check(t, err)
	a.readBarrier = func(ctx context.Context) (err error) {
		err = watcher.ReadBarrier(ctx) // before each read of fsm; its *dynatune.ReadError names the leader
		// README ends
		return err
	}
	a.tcp, a.fsm, a.trans, a.raft, a.watcher = tcp, fsm, trans, r, watcher
}

func (a *adopter) stop(t *testing.T) {
	check(t, a.raft.Shutdown().Error())
	a.tcp.CloseStreams()
}

type adopters struct {
	t   *testing.T
	all []*adopter
}

func startAdopters(t *testing.T, ids ...raft.ServerID) adopters {
	g := adopters{t: t}
	var members raft.Configuration
	for _, id := range ids {
		a := &adopter{id: id, addr: exampleAddr(), store: raft.NewInmemStore()}
		a.start(t)
		t.Cleanup(func() { a.stop(t) })
		g.all = append(g.all, a)
		members.Servers = append(members.Servers, raft.Server{ID: id, Address: a.trans.LocalAddr()})
	}
	check(t, g.all[0].raft.BootstrapCluster(members).Error())
	return g
}

func (g adopters) running() []*adopter {
	return slices.DeleteFunc(slices.Clone(g.all), func(a *adopter) bool { return a.raft.State() == raft.Shutdown })
}

// retry repeats an attempt until it succeeds, for a minute at most.
func (g adopters) retry(what string, attempt func(context.Context) error) {
	g.t.Helper()
	ctx, cancel := context.WithTimeout(g.t.Context(), time.Minute)
	defer cancel()
	for err := attempt(ctx); err != nil; err = attempt(ctx) {
		if ctx.Err() != nil {
			g.t.Fatalf("%s: %v", what, err)
		}
		time.Sleep(5 * time.Millisecond)
	}
}

func (g adopters) leader() (*adopter, error) {
	for _, a := range g.all {
		if a.raft.State() == raft.Leader {
			return a, nil
		}
	}
	return nil, errors.New("there is no leader")
}

func (g adopters) write(value string) {
	g.t.Helper()
	g.retry("writing", func(context.Context) error {
		leader, err := g.leader()
		if err != nil {
			return err
		}
		return leader.raft.Apply([]byte(value), time.Second).Error()
	})
}

// wantEveryReadToSee lets a read be refused, but not be stale.
func (g adopters) wantEveryReadToSee(value string) {
	g.t.Helper()
	for _, a := range g.running() {
		g.retry(fmt.Sprint("reading on ", a.id), a.readBarrier)
		if state := a.fsm.Logs(); len(state) == 0 || string(state[len(state)-1]) != value {
			g.t.Errorf("%s read %q, which does not end in %q", a.id, state, value)
		}
	}
}

func (g adopters) armedLeader() (leader *adopter) {
	g.t.Helper()
	g.retry("arming fast failover", func(context.Context) (err error) {
		for _, a := range g.all {
			if status := a.trans.Status(); !status.Armed {
				return fmt.Errorf("%s: %s", a.id, status.Reason)
			}
		}
		leader, err = g.leader()
		return err
	})
	return leader
}

// failOver stops the leader, and returns it once a write has committed under its successor.
func (g adopters) failOver(value string) *adopter {
	g.t.Helper()
	successions := func(except *adopter) (n uint64) {
		for _, a := range g.all {
			if a != except {
				n += a.trans.Status().Counters.Successions
			}
		}
		return n
	}
	var leader *adopter
	g.retry("failing over", func(context.Context) error {
		leader = g.armedLeader()
		before := successions(leader)
		leader.stop(g.t)
		g.write(value)
		if successions(leader) > before {
			return nil
		}
		leader.start(g.t) // A stall of the machine may have deposed it just before it stopped.
		return errors.New("the plugin had no server stand")
	})
	return leader
}

// drainLeader returns the former leader.
func (g adopters) drainLeader() *adopter {
	g.t.Helper()
	leader := g.armedLeader()
	term := leader.raft.CurrentTerm()
	g.retry("draining", leader.watcher.Drain)
	if !slices.ContainsFunc(g.all, func(a *adopter) bool { return a.raft.CurrentTerm() > term }) {
		g.t.Errorf("%s has drained, but has not handed over", leader.id)
	}
	return leader
}
