package live

import (
	"cmp"
	"context"
	"errors"
	"runtime"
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
	large   func() error // a write of largeValue bytes, and nil likewise
	armed   func() bool  // nil if the system has nothing to wait for
	witness atomic.Pointer[system.Witness]

	// hasLease, confirm and barrier are the plugin's guards for a read, and nil without it.
	hasLease func() bool
	confirm  func() error
	barrier  func() error

	stopProfile atomic.Pointer[func() error]
}

func (a *Agent) ready() bool { return a.armed == nil || a.armed() }

// A State is a node's answer to [Agent.State].
type State struct {
	Role  system.Role
	Pace  system.Pace
	Ready bool
}

// State reports on the node.
func (a *Agent) State(_ struct{}, s *State) error {
	*s = State{Role: a.replica.Role(), Pace: a.replica.Pace(), Ready: a.ready()}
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
	// Op and Clients describe the requests of [Agent.Load] and [Agent.Burst].
	Op      string
	Clients int
}

// Idle measures the process's share of a core, in percent.
func (a *Agent) Idle(w Window, percent *float64) (err error) {
	*percent, err = idle(w)
	return err
}

func idle(w Window) (percent float64, _ error) {
	stop, err := profile.Start(w.Profile)
	if err != nil {
		return 0, err
	}
	began := time.Now()
	before, err := cpuTime()
	if err != nil {
		return 0, errors.Join(err, stop())
	}
	time.Sleep(w.Length)
	after, err := cpuTime()
	percent = 100 * (after - before).Seconds() / time.Since(began).Seconds()
	return percent, errors.Join(err, stop())
}

// CPU returns the processor time that the process has used.
func (a *Agent) CPU(_ struct{}, used *time.Duration) (err error) {
	*used, err = cpuTime()
	return err
}

// StartProfile writes a CPU profile to the file until [Agent.StopProfile].
func (a *Agent) StartProfile(path string, _ *struct{}) error {
	stop, err := profile.Start(path)
	if err == nil {
		a.stopProfile.Store(&stop)
	}
	return err
}

// StopProfile completes the profile.
func (a *Agent) StopProfile(_ struct{}, _ *struct{}) error {
	stop := a.stopProfile.Swap(nil)
	if stop == nil {
		return errors.New("no profile was started")
	}
	return (*stop)()
}

// request returns what a client does, and counts the reads that find no lease.
func (a *Agent) request(op string, fallbacks *atomic.Int64) func() error {
	switch op {
	case result.Write:
		return a.replica.Write
	case result.LargeWrite:
		return a.large
	case result.LeaderBarrier, result.FollowerBarrier:
		return a.barrier
	case result.Lease:
		return func() error {
			if a.hasLease() {
				return nil
			}
			fallbacks.Add(1)
			return a.confirm()
		}
	}
	return a.verify
}

// Burst is [Agent.Load] without a clock in the clients. It counts every request,
// up to the last answer, so that the processor time can be divided among them.
func (a *Agent) Burst(w Window, row *result.Burst) error {
	stop, err := profile.Start(w.Profile)
	if err != nil {
		return err
	}
	var (
		requests, fallbacks atomic.Int64
		over                atomic.Bool
		clients             sync.WaitGroup
	)
	request, failures, began := a.request(w.Op, &fallbacks), make([]error, w.Clients), time.Now()
	defer time.AfterFunc(w.Length, func() { over.Store(true) }).Stop()
	for i := range w.Clients {
		clients.Go(func() {
			var n int64
			var err error
			for n == 0 || err == nil && !over.Load() {
				err = request()
				// Reads under a lease never block, and would starve the heartbeats.
				if n++; n%256 == 0 {
					runtime.Gosched()
				}
			}
			requests.Add(n)
			failures[i] = err
		})
	}
	clients.Wait()
	*row = result.Burst{Op: w.Op, Clients: w.Clients, Requests: int(requests.Load()), Fallbacks: int(fallbacks.Load()), Seconds: time.Since(began).Seconds()}
	return errors.Join(cmp.Or(failures...), stop())
}

// Load runs clients that each send a request as soon as their last is answered.
// The first fifth of the window fills the pipelines and is not counted.
func (a *Agent) Load(w Window, row *result.Load) error {
	request := a.request(w.Op, new(atomic.Int64))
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
