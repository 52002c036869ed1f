package sim

import (
	"slices"
	"sync"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// restartFollower kills a follower's process, as a supervisor or a panic does.
func (l *life) restartFollower(f incident) {
	followers := l.Without(l.awaitLeader())
	l.restart(fault.Killed, f.length, followers[f.node%len(followers)])
}

// restartInTurn shuts down one server after another, as an upgrade does. Nobody moves the lead away first.
func (l *life) restartInTurn(f incident) {
	for i := range l.Nodes {
		l.restart(fault.Stopped, f.length, l.Nodes[(f.node+i)%len(l.Nodes)])
	}
}

// restartAll starts the servers again at once, since time without a quorum says nothing of the system.
func (l *life) restartAll() { l.restart(fault.Killed, 0, l.Nodes...) }

// restart stops the nodes, starts them after the given time, and lets the group settle.
// One election is needed if the leader is among them, and otherwise none.
func (l *life) restart(how fault.Kind, down time.Duration, nodes ...*simcluster.Node) {
	row := result.Restart{Servers: result.Follower}
	if leader := l.awaitLeader(); len(nodes) == len(l.Nodes) {
		row.Servers = result.AllServers
	} else if slices.Contains(nodes, leader) {
		row.Servers = result.Leader
	}
	before := len(l.Elections())
	for _, n := range nodes {
		l.setDown(n, true)
		how.Inflict(n)
	}
	l.client.poke()

	var starts sync.WaitGroup
	for _, n := range nodes {
		starts.Go(func() {
			time.Sleep(down)
			l.start(n)
		})
	}
	row.Ms = stats.Millis(l.write())
	starts.Wait()
	time.Sleep(restartRest)

	l.mu.Lock()
	defer l.mu.Unlock()
	if row.Needless = len(l.Elections()) - before; row.Servers != result.Follower && row.Needless > 0 {
		row.Needless--
		l.needed++
	}
	l.restarts = append(l.restarts, row)
}
