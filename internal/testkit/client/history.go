// Package client writes and reads one register on every server of a simulated group, and records what it saw.
package client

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

// The names of reads, and how long a client waits.
const (
	key           = "k"
	RaftVerify    = "raft's VerifyLeader"
	LeaderRead    = "ReadBarrier on a leader"
	FollowerRead  = "ReadBarrier on a follower"
	WritePatience = 4 * time.Second
	ReadPatience  = 700 * time.Millisecond
)

// An Op is one client call on the register.
type Op struct {
	How   string // "write", or the name of a read's guard
	Node  *simcluster.Node
	Term  uint64 // of a read
	Value string
	// Call and Done order the ops; virtual time has ties.
	Call, Done int64
	At, Ended  time.Time
	// Stock marks a read that stock raft alone vouched for.
	Stock bool
	// Excuse says why the read may be stale, if it may.
	Excuse string
}

// Calls returns the ops as the model takes them.
func Calls(ops []Op) (list []register.Op) {
	for _, o := range ops {
		list = append(list, register.Op{Write: o.How == "write", Value: o.Value, Sent: time.Duration(o.Call), Answered: time.Duration(o.Done)})
	}
	return list
}

// Guards are the three ways to make sure of leadership for a read.
var Guards = map[string]func(*raft.Raft, *dynatune.Transport) error{
	RaftVerify: func(r *raft.Raft, _ *dynatune.Transport) error { return r.VerifyLeader().Error() },
	"our VerifyLeader": func(_ *raft.Raft, t *dynatune.Transport) error {
		ctx, cancel := context.WithTimeout(context.Background(), ReadPatience)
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

// A History is what clients saw of one group, from its bootstrap on.
type History struct {
	began   time.Time // the schedule
	clock   atomic.Int64
	Stopped atomic.Bool

	mu         sync.Mutex
	ops        []Op
	violations []string
	// replaced is the clock at the end of the latest restore, which wiped the record of earlier writes.
	replaced int64
}

// Violate notes a breach of safety, once.
func (h *History) Violate(format string, args ...any) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if text := fmt.Sprintf(format, args...); !slices.Contains(h.violations, text) {
		h.violations = append(h.violations, text)
	}
}

func (h *History) add(o Op) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ops = append(h.ops, o)
}

// Clients call on the cluster, and record that in the latest history.
type Clients struct {
	cluster *simcluster.Cluster
	history atomic.Pointer[History]
}

// NewHistory opens one, in the place of the last.
func (c *Clients) NewHistory(began time.Time) *History {
	h := &History{began: began}
	c.history.Store(h)
	return h
}

// Recording returns the history that is open, or nil.
func (c *Clients) Recording() *History {
	if h := c.history.Load(); h != nil && !h.Stopped.Load() {
		return h
	}
	return nil
}

// Start gives each node a writer and a reader for each guard. They call
// whenever their node believes that it leads, rightly or not. ReadBarrier is called in any state.
func (c *Clients) Start(cluster *simcluster.Cluster) {
	c.cluster = cluster
	for _, n := range cluster.Nodes {
		client := func(pause time.Duration, call func(h *History, i int)) {
			cluster.Go(pause, func(i int) {
				if h := c.Recording(); h != nil && n.Running() && n.Raft().State() == raft.Leader {
					call(h, i)
				}
			})
		}
		client(17*time.Millisecond, func(h *History, i int) { h.write(n, fmt.Sprint(n.ID, "-", i)) })
		for how := range Guards {
			// A read that hangs must not keep a later one from starting,
			// since only that can be stale.
			client(23*time.Millisecond, func(h *History, _ int) {
				_ = cluster.Within(120*time.Millisecond, func() error { h.read(cluster, n, how); return nil })
			})
		}
		cluster.Go(29*time.Millisecond, func(int) {
			if h := c.Recording(); h != nil && n.Running() {
				_ = cluster.Within(120*time.Millisecond, func() error { h.readAfterBarrier(n); return nil })
			}
		})
	}
}

// CheckLeases looks for a lease that has outlived its term. That is wrong even
// if it ends before a read can be stale.
func (c *Clients) CheckLeases(e simcluster.Election) {
	h := c.Recording()
	if h == nil {
		return
	}
	for _, n := range c.cluster.Without(e.Node) {
		if trans := n.Transport(); trans != nil && n.Running() && trans.HasLease() && n.Raft().CurrentTerm() < e.Term {
			h.Violate("lease outlived its term: HasLease on %s at %.3fs, when %s won term %d", n.ID, e.At.Sub(h.began).Seconds(), e.Node.ID, e.Term)
		}
	}
}

func (h *History) write(n *simcluster.Node, value string) {
	_ = h.set(n, value, func() error { return n.Write(key, value, WritePatience) })
}

// Restore is a write too, of the value that the backup holds.
func (h *History) Restore(n *simcluster.Node, value string, above uint64) error {
	err := h.set(n, value, func() error { return n.RestoreBackup(key, value, above) })
	h.mu.Lock()
	defer h.mu.Unlock()
	h.replaced = h.clock.Add(1)
	return err
}

func (h *History) set(n *simcluster.Node, value string, call func() error) error {
	o := Op{How: "write", Node: n, Value: value, Call: h.clock.Add(1), Done: register.Never, At: time.Now()}
	h.mu.Lock()
	i := len(h.ops)
	h.ops = append(h.ops, o)
	h.mu.Unlock()
	if err := call(); err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ops[i].Done = h.clock.Add(1)
	return nil
}

// read needs no read index: only leaders answer, and a write only once it is applied.
func (h *History) read(c *simcluster.Cluster, n *simcluster.Node, how string) {
	o := Op{How: how, Node: n, Call: h.clock.Add(1), At: time.Now()}
	r, trans := n.Raft(), n.Transport()
	value, term := n.FSM().Get(key)
	if term != r.CurrentTerm() {
		return // it has not caught up with earlier terms yet
	}
	if trans == nil && how != RaftVerify {
		return
	}
	o.Term, o.Stock = term, how == RaftVerify && (trans == nil || trans.Status().Mode != dynatune.ModeOn)
	if c.Within(ReadPatience, func() error { return Guards[how](r, trans) }) == nil && term == r.CurrentTerm() {
		o.Value, o.Done, o.Ended = value, h.clock.Add(1), time.Now()
		h.add(o)
	}
}

func (h *History) readAfterBarrier(n *simcluster.Node) {
	o := Op{How: FollowerRead, Node: n, Call: h.clock.Add(1), At: time.Now()}
	if n.Raft().State() == raft.Leader {
		o.How = LeaderRead
	}
	ctx, cancel := context.WithTimeout(context.Background(), ReadPatience)
	defer cancel()
	fsm := n.FSM()
	value, err := n.Read(ctx, key)
	// The next write of the register would hide the damage. A restore that fails at this very instant may have come after the barrier.
	switch damaged := fsm.DamagedSince(); {
	case err != nil:
	case damaged.IsZero():
		o.Value, o.Done, o.Ended = value, h.clock.Add(1), time.Now()
		h.add(o)
	case damaged.Before(time.Now()) && fsm == n.FSM():
		h.Violate("damaged state was read: %s, on %s, whose restore failed at %.3fs", o.How, n.ID, damaged.Sub(h.began).Seconds())
	}
}

// Finish returns the ops, less the failed writes that nobody applied, and the violations.
func (h *History) Finish(c *simcluster.Cluster) ([]Op, []string) {
	applied := make(map[string]bool)
	for _, n := range c.Nodes {
		for _, command := range n.FSM().History() {
			applied[command] = true
		}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	lost := func(o Op) bool { return o.Done == register.Never && o.Call > h.replaced && !applied[key+"="+o.Value] }
	return slices.DeleteFunc(slices.Clone(h.ops), lost), slices.Clone(h.violations)
}
