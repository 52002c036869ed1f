package sim

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// overtime is how long after the end of a life a write is still waited for.
const overtime = 5 * time.Minute

// A life takes one raft cluster through a schedule of faults.
type life struct {
	*simcluster.Cluster
	rtt    time.Duration
	end    time.Time
	client *client

	mu        sync.Mutex
	down      map[*simcluster.Node]bool
	lossy     map[*simcluster.Node]bool
	needed    int // elections that replaced a failed or restarted leader
	handovers int // those that replaced a leader whose disk had stalled
	outages   []result.Outage
	restarts  []result.Restart
}

// live returns what the faults cost. The rows have no key yet.
func (c *cluster) live(rtt time.Duration, faults []incident, length time.Duration) (result.Life, []result.Outage, []result.Restart) {
	// A system that finds no steady leader is measured as it is.
	c.settle(system.Warmup)
	began, before := time.Now(), len(c.raft.Elections())
	l := &life{Cluster: c.raft, rtt: rtt, end: began.Add(length), down: map[*simcluster.Node]bool{}, lossy: map[*simcluster.Node]bool{}}
	l.client = startClient(l.write)
	for _, n := range l.Nodes {
		l.watch(n)
	}

	var running sync.WaitGroup
	for _, f := range faults {
		time.Sleep(time.Until(began.Add(f.at)))
		running.Go(func() { l.suffer(f) })
	}
	time.Sleep(time.Until(l.end))
	running.Wait()
	unavailable := l.client.stop()
	needless := len(l.Elections()) - before - l.needed - l.handovers
	return result.Life{Seconds: length.Seconds(), Needless: needless, Handovers: l.handovers, UnavailableS: unavailable.Seconds()}, l.outages, l.restarts
}

func (l *life) suffer(f incident) {
	switch f.kind {
	case fault.Killed, fault.PowerLost:
		l.fail(f)
	case fault.Bounced:
		l.restartFollower(f)
	case fault.BouncedInTurn:
		l.restartInTurn(f)
	case fault.BouncedTogether:
		l.restartAll()
	case fault.DiskStalled:
		l.stallDisk(f)
	default:
		l.stall(f)
	}
}

// awaitLeader returns nil only if the life ends without one.
func (l *life) awaitLeader() *simcluster.Node {
	if l.Leader() == nil {
		l.write()
	}
	return l.Leader()
}

func (l *life) write() time.Duration {
	took, _ := l.AwaitWrite(max(time.Until(l.end), 0) + overtime)
	return took
}

// watch has the client write whenever the node changes its role, since a leader
// may be lost after the fault that caused it has ended.
func (l *life) watch(n *simcluster.Node) {
	n.Raft().RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
		if _, ok := o.Data.(raft.RaftState); ok {
			l.client.poke()
		}
		return false
	}))
}

func (l *life) stall(f incident) {
	n := l.Nodes[f.node]
	l.mu.Lock()
	down := l.down[n]
	l.mu.Unlock()
	switch {
	case down:
		return
	case f.kind == fault.Lossy:
		l.setLossy(n, true)
		defer l.setLossy(n, false)
	default:
		f.kind.Inflict(n)
		defer n.Host.Resume()
	}
	l.client.during(func() { time.Sleep(f.length) })
}

func (l *life) stallDisk(f incident) {
	n, elections := l.Nodes[f.node], len(l.Elections())
	led, logged := l.Leader() == n, len(n.Log())
	n.Disk.Stall(f.length)
	l.client.during(func() { time.Sleep(f.length) })
	handedOver := slices.ContainsFunc(n.Log()[logged:], func(line string) bool { return strings.Contains(line, "the leader's disk") })
	l.mu.Lock()
	defer l.mu.Unlock()
	if led && handedOver && len(l.Elections()) > elections {
		l.handovers++
	}
}

func (l *life) setLossy(n *simcluster.Node, lossy bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lossy[n] = lossy
	for _, other := range l.Without(n) {
		link := simnet.Link{Delay: l.rtt / 2}
		if lossy || l.lossy[other] {
			link.Loss, link.Burst = burstLoss, burstRun
		}
		l.Net.SetLink(n.Host, other.Host, link)
		l.Net.SetLink(other.Host, n.Host, link)
	}
}

// fail ends the leader, and restarts it later. With no leader it waits for one.
func (l *life) fail(f incident) {
	n := l.awaitLeader()
	if n == nil {
		return
	}
	l.setDown(n, true)
	outage, elections := result.Outage{Failure: result.Crash}, len(l.Elections())
	if f.kind == fault.PowerLost {
		outage.Failure = result.PowerLoss
	}
	f.kind.Inflict(n)
	l.client.poke()

	var restart sync.WaitGroup
	restart.Go(func() {
		time.Sleep(f.length)
		l.start(n)
	})
	outage.Ms = stats.Millis(l.write())
	replaced := min(len(l.Elections())-elections, 1)
	restart.Wait()

	l.mu.Lock()
	defer l.mu.Unlock()
	l.outages, l.needed = append(l.outages, outage), l.needed+replaced
}

// start gives a node that is down a new process.
func (l *life) start(n *simcluster.Node) {
	n.Unwedge() // or the dead process could hold up its restart
	n.Restart()
	l.watch(n)
	l.setDown(n, false)
}

func (l *life) setDown(n *simcluster.Node, down bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.down[n] = down
}
