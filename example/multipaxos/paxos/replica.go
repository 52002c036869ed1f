package paxos

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/multipaxos/internal/consensus"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// ErrClosed is returned by calls on a replica that has been closed.
var ErrClosed = errors.New("the replica is closed")

const (
	ticksPerTimeout = 4
	// maxEvents is how many messages and requests may share one disk write.
	maxEvents = 1024
)

// A Replica is one member of a cluster. Its methods are safe for concurrent use.
type Replica struct {
	cfg      Config
	detector *detector
	network  *network
	requests chan *request
	status   atomic.Pointer[Status]

	ctx     context.Context
	stop    context.CancelCauseFunc
	workers sync.WaitGroup

	// These belong to the goroutine of run.
	machine *consensus.Machine
	table   *table
	session *session
}

// Status is a snapshot of a replica.
type Status struct {
	// View is the latest view that it has joined, and Leader that view's owner.
	View   uint64
	Leader int
	// Leading says that it is the owner and has finished the Prepare round.
	Leading bool
	// Decided is how many slots it has applied.
	Decided uint64
	// Heartbeat is the failure detector's state. Its node IDs are the replicas'
	// in decimal.
	Heartbeat heartbeat.Status
}

// Start starts a replica from what its store holds.
func Start(cfg Config) (*Replica, error) {
	cfg.Timeout = cmp.Or(cfg.Timeout, time.Second)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	saved, err := cfg.Store.Load()
	if err != nil {
		return nil, fmt.Errorf("loading the acceptor's state: %w", err)
	}
	r := &Replica{
		cfg: cfg, requests: make(chan *request, maxEvents),
		machine: consensus.New(cfg.ID, len(cfg.Peers), saved), table: newTable(), session: newSession(),
	}
	if r.detector, err = newDetector(&r.cfg); err != nil {
		return nil, err
	}
	r.detector.announce(r.machine)
	r.status.Store(&Status{View: r.machine.View(), Leader: r.machine.Owner()})
	r.ctx, r.stop = context.WithCancelCause(context.Background())
	r.network = startNetwork(r.ctx, &r.cfg, &r.workers)
	r.workers.Go(func() { r.detector.guard(r.ctx) })
	r.workers.Go(func() { r.stop(r.run()) })
	return r, nil
}

// Close stops the replica; a leader first hands over. It returns the error that
// had stopped the replica already, if one had, and may be called again.
func (r *Replica) Close() error {
	r.stop(ErrClosed)
	r.workers.Wait()
	if err := context.Cause(r.ctx); !errors.Is(err, ErrClosed) {
		return err
	}
	return nil
}

// Done is closed once the replica stops: on Close, or when its store fails.
func (r *Replica) Done() <-chan struct{} { return r.ctx.Done() }

// Status returns a snapshot of the replica.
func (r *Replica) Status() Status {
	s := *r.status.Load()
	s.Heartbeat = r.detector.node.Status()
	return s
}

func (r *Replica) run() error {
	ticker := time.NewTicker(r.cfg.Timeout / ticksPerTimeout)
	defer ticker.Stop()
	for {
		view := r.machine.View()
		select {
		case <-r.ctx.Done():
			return nil
		case <-r.detector.node.Changed():
		case <-r.detector.turn.C:
		case <-ticker.C:
			r.detector.rebalance()
			r.machine.Tick()
			r.session.tick(r.machine.Propose)
		case msg := <-r.network.inbox:
			r.machine.Step(msg)
		case req := <-r.requests:
			r.machine.Propose(r.session.add(req))
		}
		for range len(r.network.inbox) {
			r.machine.Step(<-r.network.inbox)
		}
		for range len(r.requests) {
			r.machine.Propose(r.session.add(<-r.requests))
		}
		r.detector.inform(r.machine)
		if r.machine.View() != view {
			r.session.repeat(r.machine.Propose)
		}
		if err := r.flush(); err != nil {
			return err
		}
	}
}

// flush carries out the machine's work. Nothing leaves before the disk has it.
func (r *Replica) flush() error {
	out := r.machine.Flush()
	if out.Save != nil {
		if err := r.cfg.Store.Save(*out.Save); err != nil {
			return fmt.Errorf("saving the acceptor's state: %w", err)
		}
	}
	for _, msg := range out.Messages {
		r.network.send(msg)
	}
	if out.Contact {
		r.detector.stalled.Store(0)
	}
	r.detector.announce(r.machine)
	for _, slot := range out.Decided {
		if r.cfg.OnDecide != nil {
			r.cfg.OnDecide(slot.Index, slot.Value)
		}
		if len(slot.Value) == 0 {
			continue
		}
		c, err := parseCommand(slot.Value)
		if err != nil {
			// To skip it would be to differ from a replica that can read it.
			return fmt.Errorf("applying slot %d: %w", slot.Index, err)
		}
		r.session.complete(c, r.table.apply(c))
	}
	r.publish(uint64(len(out.Decided)))
	return nil
}

func (r *Replica) publish(applied uint64) {
	m, was := r.machine, r.status.Load()
	now := &Status{View: m.View(), Leader: m.Owner(), Leading: m.Role() == consensus.Leader, Decided: was.Decided + applied}
	r.status.Store(now)
	if now.View != was.View {
		r.cfg.Logger.Info("joined a view", "view", now.View, "leader", now.Leader)
		call(r.cfg.OnView, now.View)
	}
	if now.Leading && (!was.Leading || now.View != was.View) {
		r.cfg.Logger.Info("leading", "view", now.View)
		call(r.cfg.OnElected, now.View)
	}
}

func call(callback func(uint64), view uint64) {
	if callback != nil {
		callback(view)
	}
}

func nodeID(replica int) string { return strconv.Itoa(replica) }
