// Package simcluster runs real raft nodes, with and without the plugin, over a
// simulated network. It is for tests and benchmarks inside a testing/synctest
// bubble, and panics if a cluster cannot be set up.
package simcluster

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/contract"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// Port is every node's raft port, on TCP and UDP.
const Port = 8300

// Key is the key that every node starts with.
var Key = []byte("a key for simulated clusters only")

// Options describe a cluster. The zero value is three plugin voters, 1 ms apart.
type Options struct {
	Voters, NonVoters int
	RTT               time.Duration
	Seed              uint64
	// Term, if set, is the term that the founders start in, as after many elections.
	Term uint64
	// SnapshotSize pads every snapshot by so many bytes.
	SnapshotSize int
	// RestoreTime is every state machine's [FSM.RestoreTime].
	RestoreTime time.Duration
	// Won, if set, is called at each election, before the winner acts as leader.
	Won func(Election)
	// Committed, if set, is called when a leader applies a write that it took itself,
	// which is when the client gets its answer.
	Committed func(leader *Node)
	// Stock runs every node without the plugin.
	Stock bool
	// Prepare, if set, may change a node before its first start.
	Prepare func(*Node)
	// Raft, Plugin, Network and Wrap, if set, may change what a node is built
	// from, at each start.
	Raft    func(*Node, *raft.Config)
	Plugin  func(*Node, *dynatune.Config)
	Network func(*Node, *raft.NetworkTransportConfig)
	Wrap    func(*Node, *raft.NetworkTransport) raft.Transport
	// Outer, if set, stands between the plugin and raft.
	Outer func(*Node, *dynatune.Transport) raft.Transport
}

// Multiply returns an [Options.Raft] that scales all three time-outs, as Consul's
// raft_multiplier does.
func Multiply(factor float64) func(*Node, *raft.Config) {
	return func(_ *Node, conf *raft.Config) {
		for _, d := range []*time.Duration{&conf.HeartbeatTimeout, &conf.ElectionTimeout, &conf.LeaderLeaseTimeout} {
			*d = time.Duration(float64(*d) * factor)
		}
	}
}

// An Election is a node's becoming leader.
type Election struct {
	At   time.Time
	Node *Node
	Term uint64
}

// A Cluster is a set of nodes on one network.
type Cluster struct {
	Net   *simnet.Network
	Nodes []*Node

	opts      Options
	founders  raft.Configuration
	strangers []*Node
	done      chan struct{}
	clients   sync.WaitGroup

	stockTermFalls atomic.Int64
	contract       contract.Monitor

	mu        sync.Mutex
	elections []Election
	elected   chan struct{} // closed and replaced at each election
	faults    []string
}

// New boots a cluster. It has no leader yet.
func New(opts Options) *Cluster {
	opts.Voters, opts.RTT = cmp.Or(opts.Voters, 3), cmp.Or(opts.RTT, time.Millisecond)
	c := &Cluster{Net: simnet.New(opts.Seed), opts: opts, done: make(chan struct{}), elected: make(chan struct{})}
	c.SetRTT(opts.RTT)
	for i := range opts.Voters + opts.NonVoters {
		n := c.Add()
		server := raft.Server{ID: n.ID, Address: n.Addr}
		if i >= opts.Voters {
			server.Suffrage = raft.Nonvoter
		}
		c.founders.Servers = append(c.founders.Servers, server)
	}
	for _, n := range c.Nodes {
		n.bootstrap()
		if opts.Term > 0 {
			must(n.Disk.open().SetUint64([]byte("CurrentTerm"), opts.Term))
		}
		n.Start()
	}
	return c
}

// Add makes a node that is neither started nor a member.
func (c *Cluster) Add() *Node {
	i := len(c.Nodes)
	n := &Node{Index: i, ID: raft.ServerID(fmt.Sprintf("n%02d", i)), Stock: c.opts.Stock, c: c, snapshots: new(snapshotStore)}
	n.Move(fmt.Sprintf("10.0.0.%d", i+1))
	n.Disk = newDisk(n)
	if c.opts.Prepare != nil {
		c.opts.Prepare(n)
	}
	c.mu.Lock() // for noteRefusedSnapshot, which raft calls
	defer c.mu.Unlock()
	c.Nodes = append(c.Nodes, n)
	return n
}

// Usurp ends a node's process, and starts an empty server with another ID at its
// address. The stranger is not among Nodes; kill it before the node restarts.
func (c *Cluster) Usurp(n *Node, stock bool) *Node {
	n.Kill()
	n.Stop()
	n.Host.Boot()
	stranger := &Node{
		Index: n.Index, ID: "not-" + n.ID, Addr: n.Addr, Host: n.Host, Stock: stock, c: c, snapshots: new(snapshotStore),
	}
	stranger.Disk = newDisk(stranger)
	stranger.Start()
	c.strangers = append(c.strangers, stranger)
	return stranger
}

// Reseat kills the nodes, and restarts each at the address of the next, and the last
// at that of the first. Raft's configuration still has the old addresses.
func (c *Cluster) Reseat(nodes ...*Node) {
	var ips []string
	for _, n := range nodes {
		ips = append(ips, n.Host.IP().String())
		n.Kill()
	}
	for _, n := range nodes {
		n.Stop()
		n.Host.Boot()
	}
	for i, n := range nodes {
		n.Move(ips[(i+1)%len(ips)])
		n.Start()
	}
}

// ForgetElections starts the record afresh, for a group that is made anew.
func (c *Cluster) ForgetElections() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.elections = nil
}

// Close stops the clients, the nodes and the network.
func (c *Cluster) Close() {
	close(c.done)
	c.Net.Close()
	for _, n := range slices.Concat(c.Nodes, c.strangers) {
		n.Stop()
	}
	c.clients.Wait()
	// Raft does not wait for its transport's goroutines, nor for a transfer's.
	time.Sleep(time.Minute)
}

// SetRTT gives every link the same round trip, with no jitter or loss.
func (c *Cluster) SetRTT(rtt time.Duration) { c.Net.SetLinks(simnet.Link{Delay: rtt / 2}) }

// Elections returns all elections so far.
func (c *Cluster) Elections() []Election {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.elections)
}

// Leader returns the running leader of the latest term, or nil.
func (c *Cluster) Leader() *Node {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.elections) > 0 {
		// With slow disks an earlier term can be won later.
		if e := slices.MaxFunc(c.elections, func(a, b Election) int { return cmp.Compare(a.Term, b.Term) }); e.Node.Raft().State() == raft.Leader {
			return e.Node
		}
	}
	return nil
}

// Followers returns the nodes other than the leader.
func (c *Cluster) Followers() []*Node { return c.Without(c.Leader()) }

// Without returns all nodes but the given ones.
func (c *Cluster) Without(nodes ...*Node) []*Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool { return slices.Contains(nodes, n) })
}

// Term returns the highest term of any node.
func (c *Cluster) Term() (term uint64) {
	for _, n := range c.Nodes {
		if r := n.Raft(); r != nil {
			term = max(term, r.CurrentTerm())
		}
	}
	return term
}

// AwaitElection returns the first election in a term after the given one.
func (c *Cluster) AwaitElection(after uint64, limit time.Duration) (Election, bool) {
	deadline := time.After(limit)
	for {
		c.mu.Lock()
		elections, elected := c.elections, c.elected
		c.mu.Unlock()
		if i := slices.IndexFunc(elections, func(e Election) bool { return e.Term > after }); i >= 0 {
			return elections[i], true
		}
		select {
		case <-elected:
		case <-deadline:
			return Election{}, false
		}
	}
}

// Settle waits until one node has led for the given time, and returns it.
func (c *Cluster) Settle(steady time.Duration) *Node {
	for deadline := time.Now().Add(5 * time.Minute); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		if leader, term := c.Leader(), c.Term(); leader != nil {
			time.Sleep(steady)
			if c.Leader() == leader && c.Term() == term {
				return leader
			}
		}
	}
	panic("simcluster: no steady leader in five minutes")
}

// Violations returns each breach of raft's safety seen so far: two leaders in a
// term, a stored term that went back, or two values at one index. It also
// returns each breach of the plugin's contract with raft.
func (c *Cluster) Violations() []string {
	c.mu.Lock()
	faults := slices.Concat(c.faults, c.contract.Breaches())
	c.mu.Unlock()
	applied := make(map[uint64]string)
	for _, n := range c.Nodes {
		for index, command := range n.FSM().History() {
			if other, ok := applied[index]; ok && other != command {
				faults = append(faults, fmt.Sprintf("%s applied %q at index %d, and another node %q", n.ID, command, index, other))
			}
			applied[index] = command
		}
	}
	return faults
}

// StockTermFalls counts how often a stock node's stored term went back. That is
// raft's own bug (hashicorp/raft#695), and so not among the Violations.
func (c *Cluster) StockTermFalls() int { return int(c.stockTermFalls.Load()) }

func (c *Cluster) violate(format string, args ...any) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.faults = append(c.faults, fmt.Sprintf(format, args...))
}

func (c *Cluster) won(n *Node, term uint64) {
	for _, e := range c.Elections() {
		if e.Term == term {
			c.violate("both %s and %s led term %d", e.Node.ID, n.ID, term)
		}
	}
	election := Election{time.Now(), n, term}
	if c.opts.Won != nil {
		c.opts.Won(election)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.elections = append(c.elections, election)
	close(c.elected)
	c.elected = make(chan struct{})
}

func must(err error) {
	if err != nil {
		panic(fmt.Errorf("simcluster: %w", err))
	}
}
