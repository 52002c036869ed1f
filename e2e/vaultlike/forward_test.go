//go:build unix

package vaultlike

import (
	"context"
	"fmt"
	"net/http/httptrace"
	"strings"
	"sync"
	"testing"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
)

type answer struct {
	value string
	err   error
}

func (a answer) String() string { return fmt.Sprintf("%q, %v", a.value, a.err) }

// beforeKeepAlive returns a context that ends too soon for gRPC's keep-alive to end a forward.
func beforeKeepAlive(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), pingTimeout)
	t.Cleanup(cancel)
	return ctx
}

// send returns once the request has left, or has failed.
func (c *cluster) send(ctx context.Context, id raft.ServerID, req request) <-chan answer {
	answered, sent := make(chan answer, 1), make(chan struct{})
	noteSent := sync.OnceFunc(func() { close(sent) })
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{WroteRequest: func(httptrace.WroteRequestInfo) { noteSent() }})
	go func() {
		defer noteSent()
		value, err := c.ask(ctx, id, req)
		answered <- answer{value, err}
	}()
	<-sent
	return answered
}

func TestForwardsToAStoppedLeaderEnd(t *testing.T) {
	c := startCluster(t, finishedPatch)
	leader, standbys := c.ready()
	c.put(standbys[0], "token", "valid")
	c.freeze(leader)
	ctx := beforeKeepAlive(t)
	read := c.send(ctx, standbys[0], request{Key: "token"})
	write := c.send(ctx, standbys[0], request{Write: true, Key: "other", Value: "new"})
	if got := <-read; got != (answer{value: "valid"}) {
		t.Errorf("the read got %v, want the next leader's answer", got)
	}

	// The write goes to the next leader only if it came too late to be sent to the stopped one.
	want := "new"
	if got := <-write; got.err != nil {
		want = ""
		if !strings.Contains(got.err.Error(), dynatune.ErrLeaderChanged.Error()) {
			t.Errorf("the write got %v, want to be told that its outcome is unknown", got.err)
		}
	}
	if got := <-c.send(ctx, standbys[0], request{Key: "other"}); got != (answer{value: want}) {
		t.Errorf("after the write, a read got %v, want %q", got, want)
	}
}

func TestWithoutWithLeaderAForwardOutlastsTheElection(t *testing.T) {
	c := startCluster(t, variant{Patch: wrapped, Multiplier: 2})
	leader, standbys := c.ready()
	c.put(standbys[0], "token", "valid")
	c.freeze(leader)
	read := c.send(t.Context(), standbys[0], request{Key: "token"})
	c.leader(standbys...)
	c.put(standbys[0], "token", "revoked")
	select {
	case got := <-read:
		t.Errorf("the read got %v, so the host does not show what WithLeader is for", got)
	default:
	}
}

func TestLeaderThatWakesDoesNotServeARevokedToken(t *testing.T) {
	c := startCluster(t, finishedPatch)
	leader, standbys := c.ready()
	c.put(standbys[0], "token", "valid")
	c.freeze(leader)
	c.put(c.leader(standbys...), "token", "revoked")
	var reads []<-chan answer
	for range 16 {
		reads = append(reads, c.send(t.Context(), leader, request{Key: "token"}))
	}
	check(t, c.procs[leader].Thaw())
	for _, read := range reads {
		if got := <-read; got != (answer{value: "revoked"}) {
			t.Errorf("the old leader answered %v", got)
		}
	}
}

func TestClientReadsItsWritesThroughARollingRestart(t *testing.T) {
	c := startCluster(t, finishedPatch)
	leader, standbys := c.ready()
	cl := c.startClient(standbys[0])
	restartAll(c, cl, leader)
	cl.awaitAnswers(10)
}
