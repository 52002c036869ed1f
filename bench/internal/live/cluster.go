package live

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/rpc"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
	"github.com/raftdynatune/raft-dynatune/example/demokit/netem"
)

const (
	ms           = time.Millisecond
	pollInterval = 100 * ms
)

// errUnsteady says that no leader lasted for as long as a measurement needs.
var errUnsteady = errors.New("no steady leader")

// A cluster is the processes of one system, each behind a proxy that delays
// what is sent to it.
type cluster struct {
	system system.System
	group  *demo.Group
	nodes  []*node
}

type node struct {
	bind, addr string
	control    string       // the Unix socket
	proxy      *netem.Proxy // nil if there is no delay
	process    *demo.Process
	client     *rpc.Client
}

// withCluster runs f on a new cluster. With no RTT it has no proxies.
func (t trial) withCluster(ctx context.Context, f func(context.Context, *cluster) error) (err error) {
	// A cluster that the machine cannot carry may never answer at all.
	limit := 3*t.system.Patience() + system.Warmup
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("%w in %v; is the machine busy?", errUnsteady, limit))
	defer cancel()
	c := &cluster{system: t.system}
	defer func() { err = errors.Join(err, c.close()) }()
	if err := c.start(t.place); err != nil {
		return err
	}
	for _, n := range c.nodes {
		if err := n.connect(ctx); err != nil {
			return err
		}
	}
	return f(ctx, c)
}

// starting lets one cluster start at a time. Between fork and exec a child holds
// all of its parent's sockets, so a port just found free would still be taken.
var starting sync.Mutex

func (c *cluster) start(at place) (err error) {
	starting.Lock()
	defer starting.Unlock()
	if c.group, err = demo.NewGroup("dynatune-bench"); err != nil {
		return err
	}
	spec := clusterSpec{System: c.system.Name, Key: []byte(rand.Text()), Floor: at.floor, RTT: at.rtt, NoUDP: at.noUDP}
	for i := range at.nodes {
		n := &node{control: filepath.Join(c.group.Dir(), nodeName(i))}
		if n.bind, err = demo.FreeAddr(); err != nil {
			return err
		}
		if n.addr = n.bind; at.rtt > 0 {
			if n.addr, err = demo.FreeAddr(); err != nil {
				return err
			}
		}
		c.nodes, spec.Peers = append(c.nodes, n), append(spec.Peers, n.addr)
		spec.Binds = append(spec.Binds, n.bind)
	}
	if at.rtt > 0 {
		if err := c.setLink(netem.Link{RTT: at.rtt}); err != nil {
			return err
		}
	}
	for _, indexes := range at.processes() {
		process := processSpec{clusterSpec: spec}
		for _, i := range indexes {
			process.Nodes = append(process.Nodes, nodeSpec{i, c.nodes[i].bind, c.nodes[i].control, at.timeout(i)})
		}
		text, err := json.Marshal(process)
		if err != nil {
			return err
		}
		started, err := c.group.Start(nodeName(indexes[0]), []string{nodeEnv + "=" + string(text)})
		if err != nil {
			return err
		}
		for _, i := range indexes {
			c.nodes[i].process = started
		}
	}
	return nil
}

// setLink replaces the proxies, which breaks the connections through them.
func (c *cluster) setLink(link netem.Link) (err error) {
	for _, n := range c.nodes {
		if n.proxy != nil {
			n.proxy.Close()
		}
		if n.proxy, err = netem.Listen(n.addr, n.bind, link); err != nil {
			return err
		}
	}
	return nil
}

func (c *cluster) close() error {
	if c.group == nil {
		return nil
	}
	err := c.group.Close()
	for _, n := range c.nodes {
		if n.client != nil {
			n.client.Close()
		}
		if n.proxy != nil {
			n.proxy.Close()
		}
	}
	return err
}

func (n *node) connect(ctx context.Context) (err error) {
	for {
		if n.client, err = rpc.Dial("unix", n.control); err == nil {
			return nil
		}
		if err := errors.Join(sleep(ctx, 20*ms), n.process.Err()); err != nil {
			return err
		}
	}
}

// call runs a method of the node's Agent.
func call[Reply, Args any](ctx context.Context, n *node, method string, args Args) (none Reply, _ error) {
	reply := new(Reply)
	select {
	case done := <-n.client.Go("Agent."+method, args, reply, nil).Done:
		if done.Error != nil {
			return none, errors.Join(fmt.Errorf("%s on %s: %w", method, n.process.Name(), done.Error), n.process.Err())
		}
		return *reply, nil
	case <-ctx.Done():
		return none, context.Cause(ctx)
	}
}

// A reign is a leader and its term. The leader is nil if there is none.
type reign struct {
	leader *node
	term   uint64
}

// survey returns the present reign, and the state of each node.
func (c *cluster) survey(ctx context.Context) (r reign, states []State, _ error) {
	var roles []system.Role
	for _, n := range c.nodes {
		state, err := call[State](ctx, n, "State", struct{}{})
		if err != nil {
			return r, nil, err
		}
		states, roles = append(states, state), append(roles, state.Role)
	}
	leader, term := system.Leader(roles)
	if r.term = term; leader >= 0 {
		r.leader = c.nodes[leader]
	}
	return r, states, nil
}

// settle waits until one node has led for the given time and every node is
// armed. It returns errUnsteady if the system's patience runs out.
func (c *cluster) settle(ctx context.Context, steady time.Duration) (reign, []State, error) {
	var (
		last  reign
		since time.Time
	)
	// Asking costs processor time, which must not grow with the cluster.
	interval := pollInterval * time.Duration(1+len(c.nodes)/10)
	for deadline := time.Now().Add(c.system.Patience() + steady); time.Now().Before(deadline); {
		now, states, err := c.survey(ctx)
		if err != nil {
			return reign{}, nil, err
		}
		if now != last {
			last, since = now, time.Now()
		}
		unready := slices.ContainsFunc(states, func(s State) bool { return !s.Ready })
		if now.leader != nil && time.Since(since) >= steady && !unready {
			return now, states, nil
		}
		if err := sleep(ctx, interval); err != nil {
			return reign{}, nil, err
		}
	}
	return reign{}, nil, errUnsteady
}

// pace returns the followers' medians.
func pace(states []State) system.Pace {
	var paces []system.Pace
	for _, s := range states {
		if !s.Role.Leads {
			paces = append(paces, s.Pace)
		}
	}
	return system.MedianPace(paces)
}

// check returns errUnsteady if the reign is over.
func (c *cluster) check(ctx context.Context, r reign) error {
	now, _, err := c.survey(ctx)
	if err == nil && now != r {
		return errUnsteady
	}
	return err
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
