package chaos

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/register"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

const (
	key           = "k"
	raftVerify    = "raft's VerifyLeader"
	leaderRead    = "ReadBarrier on a leader"
	followerRead  = "ReadBarrier on a follower"
	writePatience = 4 * time.Second
	readPatience  = 700 * ms
)

// An op is one client call on the register.
type op struct {
	how   string // "write", or the name of a read's guard
	node  *node
	term  uint64 // of a read
	value string
	// call and done order the ops; virtual time has ties.
	call, done int64
	at, ended  time.Time
	// stock marks a read that stock raft alone vouched for.
	stock bool
	// excuse says why the read may be stale, if it may.
	excuse string
}

// calls returns the ops as the model takes them.
func calls(ops []op) (list []register.Op) {
	for _, o := range ops {
		list = append(list, register.Op{Write: o.how == "write", Value: o.value, Sent: time.Duration(o.call), Answered: time.Duration(o.done)})
	}
	return list
}

// guards are the three ways to make sure of leadership for a read.
var guards = map[string]func(*raft.Raft, *dynatune.Transport) error{
	raftVerify: func(r *raft.Raft, _ *dynatune.Transport) error { return r.VerifyLeader().Error() },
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

// A history is what clients saw of one group, from its bootstrap on.
type history struct {
	began   time.Time // the schedule
	clock   atomic.Int64
	stopped atomic.Bool

	mu         sync.Mutex
	ops        []op
	violations []string
	// replaced is the clock at the end of the latest restore, which wiped the record of earlier writes.
	replaced int64
}

func (h *history) violate(format string, args ...any) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if text := fmt.Sprintf(format, args...); !slices.Contains(h.violations, text) {
		h.violations = append(h.violations, text)
	}
}

func (h *history) add(o op) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ops = append(h.ops, o)
}

// clients call on the cluster, and record that in the latest history.
type clients struct {
	cluster *simcluster.Cluster
	history atomic.Pointer[history]
}

func (c *clients) newHistory(began time.Time) *history {
	h := &history{began: began}
	c.history.Store(h)
	return h
}

// recording returns the history that is open, or nil.
func (c *clients) recording() *history {
	if h := c.history.Load(); h != nil && !h.stopped.Load() {
		return h
	}
	return nil
}

// start gives each node a writer and a reader for each guard. They call
// whenever their node believes that it leads, rightly or not. ReadBarrier is called in any state.
func (c *clients) start(cluster *simcluster.Cluster) {
	c.cluster = cluster
	for _, n := range cluster.Nodes {
		client := func(pause time.Duration, call func(h *history, i int)) {
			cluster.Go(pause, func(i int) {
				if h := c.recording(); h != nil && n.Running() && n.Raft().State() == raft.Leader {
					call(h, i)
				}
			})
		}
		client(17*ms, func(h *history, i int) { h.write(n, fmt.Sprint(n.ID, "-", i)) })
		for how := range guards {
			// A read that hangs must not keep a later one from starting,
			// since only that can be stale.
			client(23*ms, func(h *history, _ int) {
				_ = cluster.Within(120*ms, func() error { h.read(cluster, n, how); return nil })
			})
		}
		cluster.Go(29*ms, func(int) {
			if h := c.recording(); h != nil && n.Running() {
				_ = cluster.Within(120*ms, func() error { h.readAfterBarrier(n); return nil })
			}
		})
	}
}

// checkLeases looks for a lease that has outlived its term. That is wrong even
// if it ends before a read can be stale.
func (c *clients) checkLeases(e simcluster.Election) {
	h := c.recording()
	if h == nil {
		return
	}
	for _, n := range c.cluster.Without(e.Node) {
		if trans := n.Transport(); trans != nil && n.Running() && trans.HasLease() && n.Raft().CurrentTerm() < e.Term {
			h.violate("lease outlived its term: HasLease on %s at %.3fs, when %s won term %d", n.ID, e.At.Sub(h.began).Seconds(), e.Node.ID, e.Term)
		}
	}
}

func (h *history) write(n *node, value string) {
	_ = h.set(n, value, func() error { return n.Write(key, value, writePatience) })
}

// restore is a write too, of the value that the backup holds.
func (h *history) restore(n *node, value string, above uint64) error {
	err := h.set(n, value, func() error { return n.RestoreBackup(key, value, above) })
	h.mu.Lock()
	defer h.mu.Unlock()
	h.replaced = h.clock.Add(1)
	return err
}

func (h *history) set(n *node, value string, call func() error) error {
	o := op{how: "write", node: n, value: value, call: h.clock.Add(1), done: register.Never, at: time.Now()}
	h.mu.Lock()
	i := len(h.ops)
	h.ops = append(h.ops, o)
	h.mu.Unlock()
	if err := call(); err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ops[i].done = h.clock.Add(1)
	return nil
}

// read needs no read index: only leaders answer, and a write only once it is applied.
func (h *history) read(c *simcluster.Cluster, n *node, how string) {
	o := op{how: how, node: n, call: h.clock.Add(1), at: time.Now()}
	r, trans := n.Raft(), n.Transport()
	value, term := n.FSM().Get(key)
	if term != r.CurrentTerm() {
		return // it has not caught up with earlier terms yet
	}
	if trans == nil && how != raftVerify {
		return
	}
	o.term, o.stock = term, how == raftVerify && (trans == nil || trans.Status().Mode != dynatune.ModeOn)
	if c.Within(readPatience, func() error { return guards[how](r, trans) }) == nil && term == r.CurrentTerm() {
		o.value, o.done, o.ended = value, h.clock.Add(1), time.Now()
		h.add(o)
	}
}

func (h *history) readAfterBarrier(n *node) {
	o := op{how: followerRead, node: n, call: h.clock.Add(1), at: time.Now()}
	if n.Raft().State() == raft.Leader {
		o.how = leaderRead
	}
	ctx, cancel := context.WithTimeout(context.Background(), readPatience)
	defer cancel()
	fsm := n.FSM()
	value, err := n.Read(ctx, key)
	// The next write of the register would hide the damage. A restore that fails at this very instant may have come after the barrier.
	switch damaged := fsm.DamagedSince(); {
	case err != nil:
	case damaged.IsZero():
		o.value, o.done, o.ended = value, h.clock.Add(1), time.Now()
		h.add(o)
	case damaged.Before(time.Now()) && fsm == n.FSM():
		h.violate("damaged state was read: %s, on %s, whose restore failed at %.3fs", o.how, n.ID, damaged.Sub(h.began).Seconds())
	}
}

// finish returns the ops, less the failed writes that nobody applied, and the violations.
func (h *history) finish(c *simcluster.Cluster) ([]op, []string) {
	applied := make(map[string]bool)
	for _, n := range c.Nodes {
		for _, command := range n.FSM().History() {
			applied[command] = true
		}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	lost := func(o op) bool { return o.done == register.Never && o.call > h.replaced && !applied[key+"="+o.value] }
	return slices.DeleteFunc(slices.Clone(h.ops), lost), slices.Clone(h.violations)
}
