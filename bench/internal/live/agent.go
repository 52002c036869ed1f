package live

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/profile"
	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

// An Agent takes measurements inside a node. It and the types of its methods
// are exported only because net/rpc demands it.
type Agent struct {
	replica system.Replica
	verify  func() error // nil for Multi-Paxos, whose throughput is not measured
	armed   func() bool  // nil if the system has nothing to wait for
	witness atomic.Pointer[system.Witness]
}

// A State is a node's answer to [Agent.State].
type State struct {
	Role  system.Role
	Pace  system.Pace
	Ready bool
}

// State reports on the node.
func (a *Agent) State(_ struct{}, s *State) error {
	*s = State{Role: a.replica.Role(), Pace: a.replica.Pace(), Ready: a.armed == nil || a.armed()}
	return nil
}

// Watch starts to record the failover that will end the term.
func (a *Agent) Watch(term uint64, _ *struct{}) error {
	a.witness.Store(system.NewWitness(context.Background(), a.replica, term))
	return nil
}

// Sighting returns what Watch has recorded.
func (a *Agent) Sighting(_ struct{}, s *system.Sighting) error {
	w := a.witness.Load()
	if w == nil {
		return errors.New("the node was not told to watch")
	}
	*s = w.Sighting()
	return nil
}

// A Window is a stretch of time to measure.
type Window struct {
	Length time.Duration
	// Profile is the file for a CPU profile, if one is wanted.
	Profile string
	// Op and Clients describe the requests of [Agent.Load].
	Op      string
	Clients int
}

// Idle measures the process's share of a core, in percent.
func (a *Agent) Idle(w Window, percent *float64) error {
	stop, err := profile.Start(w.Profile)
	if err != nil {
		return err
	}
	began := time.Now()
	before, err := cpuTime()
	if err != nil {
		return errors.Join(err, stop())
	}
	time.Sleep(w.Length)
	after, err := cpuTime()
	*percent = 100 * (after - before).Seconds() / time.Since(began).Seconds()
	return errors.Join(err, stop())
}

// Load runs clients that each send a request as soon as their last is answered.
// The first fifth of the window fills the pipelines and is not counted.
func (a *Agent) Load(w Window, row *result.Load) error {
	request := a.verify
	if w.Op == result.Write {
		request = a.replica.Write
	}
	stop, err := profile.Start(w.Profile)
	if err != nil {
		return err
	}
	from, until := time.Now().Add(w.Length/5), time.Now().Add(w.Length)
	latencies, failures := make([][]float64, w.Clients), make([]error, w.Clients)
	var clients sync.WaitGroup
	for i := range w.Clients {
		clients.Go(func() {
			for sent := time.Now(); sent.Before(until) && failures[i] == nil; {
				failures[i] = request()
				answered := time.Now()
				if answered.After(from) && answered.Before(until) {
					latencies[i] = append(latencies[i], stats.Millis(answered.Sub(sent)))
				}
				sent = answered
			}
		})
	}
	clients.Wait()
	all := slices.Concat(latencies...)
	*row = result.Load{
		Op: w.Op, Clients: w.Clients, PerSecond: float64(len(all)) / until.Sub(from).Seconds(),
		P50Ms: stats.Median(all), P99Ms: stats.Quantile(all, 0.99),
	}
	return errors.Join(cmp.Or(failures...), stop())
}
