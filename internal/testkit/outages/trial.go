package outages

import (
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// writeGap is the time between the light writes that go on throughout a trial.
const writeGap = 31 * ms

// A trial is the cluster that an outage strikes.
type trial struct {
	*simcluster.Cluster
	dice *rand.Rand
	rtt  time.Duration
	// leader and followers have their roles from before the first fault. With
	// equal links, followers[0] is the first in the line of succession.
	leader    *node
	followers []*node
	// quiet stops the light writes.
	quiet atomic.Bool
	// blocked is until when some state machine may be.
	blocked time.Time
}

// warmUp lets the plugin tune, starts the writes, and moves to a random phase of the heartbeats.
func (t *trial) warmUp() {
	t.leader = t.Settle(3 * time.Second)
	t.followers = t.Without(t.leader)
	t.Go(writeGap, func(i int) {
		if leader := t.Leader(); leader != nil && !t.quiet.Load() {
			leader.Raft().Apply(fmt.Appendf(nil, "load=%d", i), writeGap)
		}
	})
	time.Sleep(500*ms + t.upTo(500*ms))
}

// drain lets every state machine catch up. Raft never answers a write
// that still waits for one at shutdown, and the client's goroutine would leak.
func (t *trial) drain() {
	for _, n := range t.Nodes {
		n.FSM().SetApplyTime(0)
	}
	time.Sleep(2*slowApply + max(time.Until(t.blocked), 0))
}

func (t *trial) upTo(most time.Duration) time.Duration {
	return time.Duration(t.dice.Float64() * float64(most))
}

// sleepAbout adds up to a third, so that trials end at every phase of the back-offs.
func (t *trial) sleepAbout(d time.Duration) { time.Sleep(d + t.upTo(d/3)) }

// shuffledFollowers returns the followers in a random order.
func (t *trial) shuffledFollowers() []*node { return t.shuffled(t.Without(t.leader)) }

func (t *trial) shuffled(nodes []*node) []*node {
	t.dice.Shuffle(len(nodes), func(i, j int) { nodes[i], nodes[j] = nodes[j], nodes[i] })
	return nodes
}

// spare returns how many servers the group can lose.
func (t *trial) spare() int { return (len(t.Nodes) - 1) / 2 }

// await polls often enough to act between two packets.
func (t *trial) await(what string, cond func() bool) {
	for deadline := time.Now().Add(Limit); !cond(); time.Sleep(ms / 5) {
		if time.Now().After(deadline) {
			panic(fmt.Sprintf("outages: not within %v: %s", Limit, what))
		}
	}
}

// takeDown fails the nodes at one instant. It waits until their goroutines have
// ended, so that a later restart takes no time.
func takeDown(how fault.Kind, nodes ...*node) {
	how.Inflict(nodes...)
	for _, n := range nodes {
		n.Unwedge()
		n.Stop()
	}
}

func restart(nodes ...*node) {
	for _, n := range nodes {
		n.Restart()
	}
}

func must(err error) {
	if err != nil {
		panic(fmt.Errorf("outages: %w", err))
	}
}
