//go:build unix

package vaultlike

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// pace is the client's pause after each attempt, whether or not it failed.
const pace = 10 * time.Millisecond

// A client writes a new secret, reads it back, and so on. It has one request under way at a time.
type client struct {
	cluster *cluster

	mu       sync.Mutex
	server   raft.ServerID
	answers  int
	answered time.Time
	longest  time.Duration
}

func (c *cluster) startClient(server raft.ServerID) *client {
	cl := &client{cluster: c, server: server, answered: time.Now()}
	var running sync.WaitGroup
	running.Go(func() { cl.run(c.t.Context()) })
	c.t.Cleanup(running.Wait)
	return cl
}

func (cl *client) run(ctx context.Context) {
	for i := 0; ctx.Err() == nil; i++ {
		key, value := fmt.Sprint("key", i), fmt.Sprint("value", i)
		cl.insist(ctx, request{Write: true, Key: key, Value: value})
		if got := cl.insist(ctx, request{Key: key}); got != value && ctx.Err() == nil {
			cl.cluster.t.Errorf("read %q after writing %q", got, value)
		}
	}
}

// insist repeats a request until it succeeds or ctx ends.
func (cl *client) insist(ctx context.Context, req request) string {
	for ctx.Err() == nil {
		time.Sleep(pace)
		cl.mu.Lock()
		server := cl.server
		cl.mu.Unlock()
		if value, err := cl.cluster.ask(ctx, server, req); err == nil {
			cl.noteAnswer()
			return value
		}
	}
	return ""
}

func (cl *client) noteAnswer() {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	now := time.Now()
	cl.answers, cl.answered, cl.longest = cl.answers+1, now, max(cl.longest, now.Sub(cl.answered))
}

// moveTo returns once the client has left its former server.
func (cl *client) moveTo(server raft.ServerID) {
	cl.mu.Lock()
	cl.server = server
	cl.mu.Unlock()
	cl.awaitAnswers(1)
}

func (cl *client) awaitAnswers(n int) {
	count := func() int {
		cl.mu.Lock()
		defer cl.mu.Unlock()
		return cl.answers
	}
	want := count() + n
	cl.cluster.await("answers", func() bool { return count() >= want })
}

// longestWait returns the longest time between two answers, from the fault until the client has had ten more.
func (cl *client) longestWait(fault func()) time.Duration {
	cl.mu.Lock()
	cl.longest = 0
	cl.mu.Unlock()
	fault()
	cl.awaitAnswers(10)
	cl.mu.Lock()
	defer cl.mu.Unlock()
	return cl.longest
}
