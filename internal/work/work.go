// Package work runs goroutines that end together. Any goroutine may call anything.
package work

import (
	"context"
	"sync"
	"time"
)

// A Group starts no goroutine once it has stopped, so that Wait misses none.
type Group struct {
	ctx    context.Context
	cancel context.CancelFunc
	mu     sync.Mutex // orders all.Go before all.Wait
	all    sync.WaitGroup
}

// New returns a group that is running.
func New() *Group {
	g := new(Group)
	g.ctx, g.cancel = context.WithCancel(context.Background())
	return g
}

// Context ends when the group stops.
func (g *Group) Context() context.Context { return g.ctx }

// Done is closed when the group stops.
func (g *Group) Done() <-chan struct{} { return g.ctx.Done() }

// Stopped reports whether it has.
func (g *Group) Stopped() bool { return g.ctx.Err() != nil }

// Go runs f, unless the group has stopped.
func (g *Group) Go(f func()) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.Stopped() {
		return false
	}
	g.all.Go(f)
	return true
}

// Stop tells the goroutines to end, and does not wait for them.
func (g *Group) Stop() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.cancel()
}

// Wait waits for a stopped group's goroutines, for at most limit.
func (g *Group) Wait(limit time.Duration) {
	done := make(chan struct{})
	go func() { g.all.Wait(); close(done) }()
	select {
	case <-done:
	case <-time.After(limit):
	}
}
