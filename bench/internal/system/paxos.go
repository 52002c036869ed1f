package system

import (
	"context"
	"sync"

	"github.com/raftdynatune/raft-dynatune/example/multipaxos/paxos"
)

// A PaxosReplica is a node of the Multi-Paxos example. Its views count as terms.
type PaxosReplica struct {
	*paxos.Replica

	mu        sync.Mutex
	role      Role
	suspected func()
	elected   func(uint64)
}

// StartPaxos starts a replica with its log in memory, on the sockets in cfg.
func (s System) StartPaxos(cfg paxos.Config) (_ *PaxosReplica, err error) {
	r := new(PaxosReplica)
	r.listen(func() {}, func(uint64) {})
	cfg.Tuning, cfg.Store = s.Tuning, new(paxos.MemoryStore)
	cfg.OnView = func(view uint64) { r.setRole(Role{Term: view}) }
	cfg.OnSuspect = func(uint64) {
		suspected, _ := r.listeners()
		suspected()
	}
	cfg.OnElected = func(view uint64) {
		r.setRole(Role{Term: view, Leads: true})
		_, elected := r.listeners()
		elected(view)
	}
	r.Replica, err = paxos.Start(cfg)
	return r, err
}

func (r *PaxosReplica) setRole(role Role) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.role = role
}

func (r *PaxosReplica) listen(suspected func(), elected func(uint64)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.suspected, r.elected = suspected, elected
}

func (r *PaxosReplica) listeners() (suspected func(), elected func(uint64)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.suspected, r.elected
}

// Role implements [Replica].
func (r *PaxosReplica) Role() Role {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.role
}

// Pace implements [Replica].
func (r *PaxosReplica) Pace() Pace {
	status := r.Status().Heartbeat
	params := status.Params
	return Pace{Et: params.Timeout, H: params.Interval, RTT: params.RTT, Allowance: max(status.Allowances.Pause, status.Allowances.Freeze)}
}

// Observe implements [Replica], for one observer at a time.
func (r *PaxosReplica) Observe(ctx context.Context, suspected func(), elected func(uint64)) {
	r.listen(suspected, elected)
	context.AfterFunc(ctx, func() { r.listen(func() {}, func(uint64) {}) })
}

// Write implements [Replica].
func (r *PaxosReplica) Write() error { return r.Put(context.Background(), "key", string(command)) }

// Shutdown implements [Replica]. A store in memory cannot fail, so neither can Close.
func (r *PaxosReplica) Shutdown() { _ = r.Close() }
