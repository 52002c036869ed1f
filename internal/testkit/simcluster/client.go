package simcluster

import (
	"errors"
	"fmt"
	"time"
)

var errTimeout = errors.New("simcluster: no answer in time")

// Within returns f's error, or gives up on it after limit. It leaves no goroutine
// behind only if f returns by the time that the cluster has closed.
func (c *Cluster) Within(limit time.Duration, f func() error) error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	select {
	case err := <-result:
		return err
	case <-time.After(limit):
		return errTimeout
	}
}

// Write applies "key=value" on the node and waits for the outcome.
func (n *Node) Write(key, value string, limit time.Duration) error {
	r := n.Raft()
	return n.c.Within(limit, func() error { return r.Apply([]byte(key+"="+value), limit).Error() })
}

// Go runs step again and again, with a pause before each, until the cluster closes.
func (c *Cluster) Go(pause time.Duration, step func(i int)) {
	c.clients.Go(func() {
		for i := 0; ; i++ {
			select {
			case <-c.done:
				return
			case <-time.After(pause):
				step(i)
			}
		}
	})
}

// WriteEvery sends the latest leader a write at each interval, without waiting
// for outcomes.
func (c *Cluster) WriteEvery(interval time.Duration) {
	c.Go(interval, func(i int) {
		if leader := c.Leader(); leader != nil {
			leader.Raft().Apply(fmt.Appendf(nil, "load=%d", i), interval)
		}
	})
}

// AwaitWrite returns how long it takes until some node commits a write that is
// submitted from now on. A leader that cannot commit does not hold up the next.
func (c *Cluster) AwaitWrite(limit time.Duration) (time.Duration, bool) {
	began, committed := time.Now(), make(chan struct{}, 1)
	deadline := time.After(limit)
	for {
		c.mu.Lock()
		elected := c.elected
		c.mu.Unlock()
		if leader := c.Leader(); leader != nil {
			go func() {
				if leader.Write("check", began.String(), limit) == nil {
					select {
					case committed <- struct{}{}:
					default:
					}
				}
			}()
		}
		select {
		case <-committed:
			return time.Since(began), true
		case <-elected:
		case <-deadline:
			return limit, false
		}
	}
}
