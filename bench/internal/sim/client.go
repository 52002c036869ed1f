package sim

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// writeGap is the client's rest between writes while a fault lasts.
	writeGap = 10 * ms
	// A write that takes longer than slowWrite found the cluster unavailable.
	slowWrite = 5 * ms
)

// A client measures how long a cluster is unavailable. It writes only while
// something is amiss, since a steady load would be most of the cost of a day.
type client struct {
	// write returns how long it took until a write was committed.
	write  func() time.Duration
	faults atomic.Int32
	wanted chan struct{}
	done   chan struct{}
	loop   sync.WaitGroup

	unavailable time.Duration
}

func startClient(write func() time.Duration) *client {
	c := &client{write: write, wanted: make(chan struct{}, 1), done: make(chan struct{})}
	c.loop.Go(c.run)
	return c
}

func (c *client) run() {
	for {
		var again <-chan time.Time
		if c.faults.Load() > 0 {
			again = time.After(writeGap)
		}
		select {
		case <-c.done:
			return
		case <-c.wanted:
		case <-again:
		}
		if took := c.write(); took > slowWrite {
			c.unavailable += took
		}
	}
}

// poke asks for a write at once. It does not block.
func (c *client) poke() {
	select {
	case c.wanted <- struct{}{}:
	default:
	}
}

// during keeps the client writing while wait runs.
func (c *client) during(wait func()) {
	c.faults.Add(1)
	c.poke()
	wait()
	c.faults.Add(-1)
}

// stop lets the present write end, and returns the time unavailable.
func (c *client) stop() time.Duration {
	close(c.done)
	c.loop.Wait()
	return c.unavailable
}
