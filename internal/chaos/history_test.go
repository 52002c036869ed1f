package chaos

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/simcluster"
)

const (
	key           = "k"
	writePatience = 4 * time.Second
	readPatience  = 700 * ms
	unknown       = math.MaxInt64
)

// An op is one client call on the register.
type op struct {
	how   string // "write", or the name of a read's guard
	node  raft.ServerID
	value string
	// call and done order the ops; virtual time has ties.
	call, done int64
	at         time.Time
	// stock marks a read that stock raft alone vouched for.
	stock bool
}

// guards are the three ways to make sure of leadership for a read.
var guards = map[string]func(*raft.Raft, *dynatune.Transport) error{
	"raft's VerifyLeader": func(r *raft.Raft, _ *dynatune.Transport) error { return r.VerifyLeader().Error() },
	"our VerifyLeader": func(_ *raft.Raft, t *dynatune.Transport) error {
		ctx, cancel := context.WithTimeout(context.Background(), readPatience)
		defer cancel()
		return t.VerifyLeader(ctx)
	},
	"HasLease": func(_ *raft.Raft, t *dynatune.Transport) error {
		if !t.HasLease() {
			return errors.New("no lease")
		}
		return nil
	},
}

type history struct {
	clock   atomic.Int64
	stopped atomic.Bool
	mu      sync.Mutex
	ops     []op
}

func (h *history) add(o op) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ops = append(h.ops, o)
}

// startClients gives each node a writer and a reader for each guard. They call
// whenever their node believes that it leads, rightly or not.
func (h *history) startClients(c *simcluster.Cluster) {
	for _, n := range c.Nodes {
		client := func(pause time.Duration, call func(i int)) {
			c.Go(pause, func(i int) {
				if !h.stopped.Load() && n.Raft().State() == raft.Leader {
					call(i)
				}
			})
		}
		client(17*ms, func(i int) { h.write(n, fmt.Sprint(n.ID, "-", i)) })
		for how := range guards {
			if !n.Stock || how == "raft's VerifyLeader" {
				// A read that hangs must not keep a later one from starting,
				// since only that can be stale.
				client(23*ms, func(int) { _ = c.Within(120*ms, func() error { h.read(c, n, how); return nil }) })
			}
		}
	}
}

func (h *history) write(n *node, value string) {
	o := op{how: "write", node: n.ID, value: value, call: h.clock.Add(1), done: unknown, at: time.Now()}
	h.mu.Lock()
	i := len(h.ops)
	h.ops = append(h.ops, o)
	h.mu.Unlock()
	if n.Write(key, value, writePatience) == nil {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.ops[i].done = h.clock.Add(1)
	}
}

// read needs no read index: only leaders answer, and a write only once it is applied.
func (h *history) read(c *simcluster.Cluster, n *node, how string) {
	o := op{how: how, node: n.ID, call: h.clock.Add(1), at: time.Now()}
	r, trans := n.Raft(), n.Transport()
	value, term := n.FSM().Get(key)
	if term != r.CurrentTerm() {
		return // it has not caught up with earlier terms yet
	}
	o.stock = how == "raft's VerifyLeader" && (trans == nil || trans.Status().Mode != dynatune.ModeOn)
	if c.Within(readPatience, func() error { return guards[how](r, trans) }) == nil && term == r.CurrentTerm() {
		o.value, o.done = value, h.clock.Add(1)
		h.add(o)
	}
}

// finish returns the ops, less the failed writes that nobody applied.
func (h *history) finish(c *simcluster.Cluster) []op {
	applied := make(map[string]bool)
	for _, n := range c.Nodes {
		for _, command := range n.FSM().History() {
			applied[command] = true
		}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(h.ops), func(o op) bool { return o.done == unknown && !applied[key+"="+o.value] })
}

var register = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, _ any) (bool, any) {
		o := input.(op)
		return o.how == "write" || o.value == state, o.value
	},
}

func linearizable(ops []op) bool {
	operations := make([]porcupine.Operation, len(ops))
	for i, o := range ops {
		operations[i] = porcupine.Operation{Input: o, Call: o.call, Return: o.done}
	}
	return porcupine.CheckOperations(register, operations)
}

// firstBadRead returns the earliest read that a bad history cannot do with.
func firstBadRead(ops []op) op {
	reads := slices.DeleteFunc(slices.Clone(ops), func(o op) bool { return o.how == "write" })
	writes := slices.DeleteFunc(slices.Clone(ops), func(o op) bool { return o.how != "write" })
	good, bad := 0, len(reads)
	for good+1 < bad {
		if middle := (good + bad) / 2; linearizable(slices.Concat(writes, reads[:middle])) {
			good = middle
		} else {
			bad = middle
		}
	}
	return reads[bad-1]
}
