package dynatune_test

import (
	"flag"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/simcluster"
)

const ms = time.Millisecond

var scale = flag.Int("scale", 1, "multiply the number of trials in simulated tests")

type (
	cluster = simcluster.Cluster
	node    = simcluster.Node
	options = simcluster.Options
)

// A sim is a settled cluster in virtual time.
type sim struct {
	*testing.T
	*cluster
	rand *rand.Rand
	// leader and term are those of the last settle.
	leader *node
	term   uint64
}

// boot runs f on a new cluster, and then checks raft's safety.
func boot(t *testing.T, opts options, f func(*sim)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		s := &sim{T: t, cluster: simcluster.New(opts), rand: rand.New(rand.NewPCG(opts.Seed, 0))}
		defer s.Close()
		defer func() {
			if t.Failed() {
				s.dump(opts.Seed)
			}
		}()
		f(s)
		for _, violation := range s.Violations() {
			t.Error(violation)
		}
	})
}

// simulate is boot for a cluster that has a leader and has tuned.
func simulate(t *testing.T, opts options, f func(*sim)) {
	t.Helper()
	boot(t, opts, func(s *sim) {
		s.settle()
		f(s)
	})
}

// quick reports whether to run just a trial or two: with -short, and under the
// race detector, which makes a simulation eight times slower.
func quick() bool {
	info, _ := debug.ReadBuildInfo()
	return testing.Short() || slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// needsFullRun skips a test that is long, or that compares means of many trials.
func needsFullRun(t *testing.T) {
	if quick() {
		t.Skip("runs without -race and -short")
	}
}

// quickOnlyIf keeps one case of a table in a quick run.
func quickOnlyIf(t *testing.T, chosen bool) {
	if !chosen {
		needsFullRun(t)
	}
}

// trials is simulate for each of n seeds.
func trials(t *testing.T, n int, opts options, f func(*sim)) {
	t.Helper()
	if quick() {
		n = (n + 49) / 50
	}
	for seed := range uint64(n * *scale) {
		opts.Seed = seed
		simulate(t, opts, f)
	}
}

// versus returns what f measures with the plugin and with stock raft.
func versus(t *testing.T, n int, opts options, f func(*sim) time.Duration) (plugin, stock durations) {
	t.Helper()
	trials(t, n, opts, func(s *sim) { plugin = append(plugin, f(s)) })
	opts.Stock = true
	trials(t, n, opts, func(s *sim) { stock = append(stock, f(s)) })
	t.Logf("plugin: %v; stock: %v", plugin, stock)
	return plugin, stock
}

func (s *sim) settle() {
	s.leader = s.Settle(3 * time.Second)
	s.term = s.Term()
	s.dither()
}

// dither moves to a random phase of the heartbeats.
func (s *sim) dither() { time.Sleep(s.between(0, 200*ms)) }

func (s *sim) between(least, most time.Duration) time.Duration {
	return least + time.Duration(s.rand.Int64N(int64(most-least)))
}

// busy starts steady writes.
func (s *sim) busy() {
	s.WriteEvery(7 * ms)
	time.Sleep(500 * ms)
}

// steady is busy at a rate that a long test can afford.
func (s *sim) steady() {
	s.WriteEvery(31 * ms)
	time.Sleep(500 * ms)
}

func (s *sim) follower() *node {
	followers := s.Without(s.leader)
	return followers[s.rand.IntN(len(followers))]
}

func (s *sim) plugin() bool { return s.leader.Transport() != nil }

// successor waits for the next leader, and returns how long that took.
func (s *sim) successor() (simcluster.Election, time.Duration) {
	s.Helper()
	began := time.Now()
	election, ok := s.AwaitElection(s.term, time.Minute)
	if !ok {
		s.Fatal("no new leader in a minute")
	}
	return election, election.At.Sub(began)
}

// failover silences the leader and returns how long its replacement takes.
func (s *sim) failover() time.Duration {
	s.Helper()
	s.leader.Crash()
	_, took := s.successor()
	return took
}

func (s *sim) wantFailoverWithin(limit time.Duration) {
	s.Helper()
	if took := s.failover(); took > limit {
		s.Errorf("failover took %v, want at most %v", took, limit)
	}
}

// outage returns how long it takes until a write commits.
func (s *sim) outage() time.Duration {
	s.Helper()
	took, ok := s.AwaitWrite(time.Minute)
	if !ok {
		s.Fatal("no write committed in a minute")
	}
	return took
}

func (s *sim) undisturbed() bool { return s.Leader() == s.leader && s.Term() == s.term }

func (s *sim) wantNoElection() {
	s.Helper()
	if !s.undisturbed() {
		s.Fatalf("%s led term %d; now the term is %d and it is a %v", s.leader.ID, s.term, s.Term(), s.leader.Raft().State())
	}
}

func (s *sim) pause(d time.Duration, nodes ...*node) {
	for _, n := range nodes {
		n.Host.Pause()
	}
	time.Sleep(d)
	for _, n := range nodes {
		n.Host.Resume()
	}
}

func (s *sim) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// eventually polls until cond holds.
func (s *sim) eventually(limit time.Duration, what string, cond func() bool) {
	s.Helper()
	for deadline := time.Now().Add(limit); !cond(); time.Sleep(ms) {
		if time.Now().After(deadline) {
			s.Fatalf("not within %v: %s", limit, what)
		}
	}
}

func (s *sim) dump(seed uint64) {
	s.Logf("seed %d, at %s", seed, time.Now().Format("04:05.000"))
	for _, e := range s.Elections() {
		s.Logf("%s: %s won term %d", e.At.Format("04:05.000"), e.Node.ID, e.Term)
	}
	for _, n := range s.Nodes {
		if n.Transport() != nil {
			s.Logf("%s: %+v %q", n.ID, n.Transport().Status().Counters, n.Log())
		}
	}
}

// view returns what one node reports about another.
func view(from, of *node) dynatune.PeerStatus {
	for _, peer := range from.Transport().Status().Peers {
		if peer.ID == of.ID {
			return peer
		}
	}
	return dynatune.PeerStatus{}
}

func leaseOf(lease time.Duration) func(*node, *raft.Config) {
	return func(_ *node, conf *raft.Config) { conf.LeaderLeaseTimeout = lease }
}

type durations []time.Duration

func (d durations) mean() time.Duration {
	var sum time.Duration
	for _, v := range d {
		sum += v
	}
	return sum / time.Duration(len(d))
}

func (d durations) min() time.Duration { return slices.Min(d) }
func (d durations) max() time.Duration { return slices.Max(d) }

func (d durations) String() string {
	return "mean " + d.mean().Round(ms/10).String() + ", " + d.min().Round(ms).String() + " to " + d.max().Round(ms).String()
}
