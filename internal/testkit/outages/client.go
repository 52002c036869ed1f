package outages

import (
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// retryEvery is how often the client looks for a leader.
const retryEvery = ms

// awaitCommit returns how long it takes until a write that is submitted from now on succeeds.
// The client keeps one write open on every server that claims to lead, so that a
// leader that cannot commit does not hide its successor.
func awaitCommit(c *simcluster.Cluster) (took time.Duration, ended bool) {
	began, committed := time.Now(), make(chan struct{}, 1)
	open := make([]atomic.Bool, len(c.Nodes))
	retry := time.NewTicker(retryEvery)
	defer retry.Stop()
	for time.Since(began) < Limit {
		for i, n := range c.Nodes {
			if !n.Running() || n.Raft().State() != raft.Leader || open[i].Swap(true) {
				continue
			}
			go func() {
				defer open[i].Store(false)
				if n.Raft().Apply([]byte("client=1"), Limit).Error() == nil {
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
		case <-retry.C:
		}
	}
	return Limit, false
}
