package paxos_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/multipaxos/paxos"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

const (
	port = 7000
	ms   = time.Millisecond
)

var testKeys = [][]byte{[]byte("0123456789abcdef")}

// A cluster runs replicas on a simulated network, and checks all the while that
// no slot gets two values.
type cluster struct {
	t      *testing.T
	net    *simnet.Network
	tuning tuning.Config
	addrs  []string
	hosts  []*simnet.Host
	disks  []*disk
	// rebalance applies to the replicas that start from now on.
	rebalance time.Duration

	mu        sync.Mutex
	replicas  []*paxos.Replica // nil while down
	log       [][]byte
	conflicts []string
	tolerant  bool // the test expects conflicts
	views     map[uint64]bool
	suspected []time.Time
	elected   []time.Time
	logged    []string
}

// Write takes one line of a replica's log.
func (c *cluster) Write(line []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.logged = append(c.logged, string(line))
	return len(line), nil
}

// simulate runs a test in virtual time, on a cluster that has just been started.
func simulate(t *testing.T, size int, seed uint64, rule tuning.Config, rtt time.Duration, test func(*cluster)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{t: t, net: simnet.New(seed), tuning: rule, replicas: make([]*paxos.Replica, size), views: map[uint64]bool{}}
		c.net.SetLinks(simnet.Link{Delay: rtt / 2})
		for id := range size {
			host := c.net.Host(fmt.Sprintf("10.0.0.%d", id+1))
			c.hosts, c.disks = append(c.hosts, host), append(c.disks, &disk{host: host})
			c.addrs = append(c.addrs, fmt.Sprintf("%v:%d", host.IP(), port))
		}
		defer c.close()
		for id := range size {
			c.start(id)
		}
		test(c)
	})
}

func (c *cluster) close() {
	c.net.Close()
	for id := range c.hosts {
		c.stop(id)
	}
	if len(c.conflicts) > 0 && !c.tolerant {
		c.t.Error(c.conflicts[0])
	}
}

func (c *cluster) start(id int) {
	host := c.hosts[id]
	listener, err1 := host.Listen(port)
	conn, err2 := host.ListenPacket(port)
	if err := errors.Join(err1, err2); err != nil {
		c.t.Fatal(err)
	}
	locked := func(f func()) { c.mu.Lock(); defer c.mu.Unlock(); f() }
	c.disks[id].set(func(d *disk) { d.off = false })
	r, err := paxos.Start(paxos.Config{
		ID: id, Peers: c.addrs, Listener: listener, PacketConn: conn, Dial: host.Dial,
		Keys: testKeys, Store: c.disks[id], Tuning: c.tuning, Rebalance: c.rebalance, Logger: slog.New(slog.NewTextHandler(c, nil)),
		OnSuspect: func(uint64) {
			host.AwaitResume() // a simulated pause stops no timer
			locked(func() { c.suspected = append(c.suspected, time.Now()) })
		},
		OnView:    func(view uint64) { locked(func() { c.views[view] = true }) },
		OnElected: func(uint64) { locked(func() { c.elected = append(c.elected, time.Now()) }) },
		OnDecide: func(slot uint64, value []byte) {
			locked(func() {
				if slot == uint64(len(c.log)) {
					c.log = append(c.log, value)
				} else if !bytes.Equal(c.log[slot], value) {
					c.conflicts = append(c.conflicts, fmt.Sprintf("slot %d was decided as %q, and by replica %d as %q", slot, c.log[slot], id, value))
				}
			})
		},
	})
	if err != nil {
		c.t.Fatal(err)
	}
	locked(func() { c.replicas[id] = r })
}

func (c *cluster) replica(id int) *paxos.Replica {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.replicas[id]
}

func (c *cluster) stop(id int) {
	c.mu.Lock()
	r := c.replicas[id]
	c.replicas[id] = nil
	c.mu.Unlock()
	if r == nil {
		return
	}
	if err := r.Close(); err != nil && !errors.Is(err, errDisk) {
		c.t.Errorf("replica %d: %v", id, err)
	}
}

// crash cuts a replica's power: it says no farewell, and a write under way is lost.
func (c *cluster) crash(id int) {
	c.disks[id].set(func(d *disk) { d.off = true })
	c.hosts[id].Crash()
	c.stop(id)
}

// kill ends a replica as SIGKILL does: it says no farewell, but its kernel lives.
func (c *cluster) kill(id int) {
	c.disks[id].set(func(d *disk) { d.off = true })
	c.hosts[id].Kill()
	c.stop(id)
}

func (c *cluster) reboot(id int) {
	c.hosts[id].Boot()
	c.start(id)
}

// leader returns the running replica that leads the latest view, or -1.
func (c *cluster) leader() int {
	leader, latest := -1, uint64(0)
	for id := range c.hosts {
		if r := c.replica(id); r != nil {
			if s := r.Status(); s.Leading && s.View > latest {
				leader, latest = id, s.View
			}
		}
	}
	return leader
}

// settle gives the cluster time to elect and tune, forgets the events so far,
// and returns the leader.
func (c *cluster) settle() int {
	c.t.Helper()
	time.Sleep(8 * time.Second)
	leader := c.leader()
	if leader < 0 {
		c.t.Fatal("no leader after 8 s")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.suspected, c.elected, c.logged, c.views = nil, nil, nil, map[uint64]bool{}
	return leader
}

// events returns how many views have begun since settle, and when replicas have
// suspected and been elected.
func (c *cluster) events() (views int, suspected, elected []time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.views), slices.Clone(c.suspected), slices.Clone(c.elected)
}

func (c *cluster) wantViewChanges(want int) {
	c.t.Helper()
	if got, _, _ := c.events(); got != want {
		c.t.Errorf("%d view changes, want %d", got, want)
	}
}

func (c *cluster) put(id int, key, value string, within time.Duration) {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), within+1) // the bound itself is in time
	defer cancel()
	if err := c.replica(id).Put(ctx, key, value); err != nil {
		c.t.Fatalf("no write through replica %d within %v: %v", id, within, err)
	}
}

func (c *cluster) wantValue(id int, key, want string) {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), 10*time.Second)
	defer cancel()
	if got, _, err := c.replica(id).Get(ctx, key); err != nil || got != want {
		c.t.Fatalf("replica %d reads %s as %.20q, %v; want %.20q", id, key, got, err, want)
	}
}

var errDisk = errors.New("the disk is off")

// A disk is a store that can be slow or fail, and freezes with its host.
type disk struct {
	paxos.MemoryStore
	host *simnet.Host

	mu      sync.Mutex
	latency time.Duration
	off     bool
}

func (d *disk) set(change func(*disk)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change(d)
}

func (d *disk) Save(change paxos.State) error {
	var latency time.Duration
	var off bool
	d.set(func(d *disk) { latency = d.latency })
	time.Sleep(latency)
	d.host.AwaitResume()
	if d.set(func(d *disk) { off = d.off }); off {
		return errDisk
	}
	return d.MemoryStore.Save(change)
}
