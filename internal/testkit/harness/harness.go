// Package harness runs a test on a simulated cluster in virtual time, once or for many
// seeds, and then checks raft's safety.
package harness

import (
	"flag"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

const ms = time.Millisecond

var (
	scale  = flag.Int("scale", 1, "multiply the number of trials in simulated tests")
	beside = flag.Bool("stock", false, "also log stock raft's outage, in the tests that have a target for one")
	long   = flag.Bool("long", false, "run the longest simulated tests at full size too")
	sample = flag.Int("sample", 0, "in a quick run, simulate only one test in this many; 0 is the package's own choice")
)

type (
	node    = simcluster.Node
	options = simcluster.Options
)

// A Sim is a settled cluster in virtual time.
type Sim struct {
	*testing.T
	*simcluster.Cluster
	Rand *rand.Rand
	// Incumbent and IncumbentTerm are the leader and term of the last Resettle.
	Incumbent     *node
	IncumbentTerm uint64
}

// Boot runs f on a new cluster, and then checks raft's safety.
func Boot(t *testing.T, opts options, f func(*Sim)) {
	t.Helper()
	skipUnlessSampled(t)
	synctest.Test(t, func(t *testing.T) {
		s := &Sim{T: t, Cluster: simcluster.New(opts), Rand: rand.New(rand.NewPCG(opts.Seed, 0))}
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

// Simulate is Boot for a cluster that has a leader and has tuned.
func Simulate(t *testing.T, opts options, f func(*Sim)) {
	t.Helper()
	Boot(t, opts, func(s *Sim) {
		s.Resettle()
		f(s)
	})
}

// Quick reports whether to run just a trial or two: with -short, and under the
// race detector, which makes a simulation eight times slower.
func Quick() bool { return testing.Short() || racing() }

func racing() bool {
	info, _ := debug.ReadBuildInfo()
	return slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// SampleUnderRace makes the package simulate only one test in n under the race detector, unless -sample is given.
func SampleUnderRace(n int) {
	if flag.Parse(); *sample == 0 && racing() {
		*sample = n
	}
}

func skipUnlessSampled(t *testing.T) {
	test, _, _ := strings.Cut(t.Name(), "/")
	if Quick() && *sample > 1 && int(crc32.ChecksumIEEE([]byte(test))>>1)%*sample != 0 {
		t.Skip("runs without -race, or with -sample 1")
	}
}

// Scale returns the factor by which -scale multiplies the number of trials.
func Scale() int { return *scale }

// BesideStock reports whether -stock asks for stock raft's figures too.
func BesideStock() bool { return *beside }

// NeedsFullRun skips a test that is long, or that compares means of many trials.
func NeedsFullRun(t *testing.T) {
	if quick(t) {
		t.Skip("runs with -long, and without -race and -short")
	}
}

// longTests holds the names of the tests that have called Long.
var longTests sync.Map

// Long gives a test only a quick run, unless -long is set.
func Long(t *testing.T) { longTests.Store(t.Name(), true) }

func quick(t *testing.T) bool {
	test, _, _ := strings.Cut(t.Name(), "/")
	_, isLong := longTests.Load(test)
	return Quick() || isLong && !*long
}

// QuickOnlyIf keeps one case of a table in a quick run.
func QuickOnlyIf(t *testing.T, chosen bool) {
	if !chosen {
		NeedsFullRun(t)
	}
}

// Trials is Simulate for each of n seeds.
func Trials(t *testing.T, n int, opts options, f func(*Sim)) {
	t.Helper()
	if quick(t) {
		n = (n + 49) / 50
	}
	for seed := range uint64(n * *scale) {
		opts.Seed = seed
		Simulate(t, opts, f)
	}
}

// Versus returns what f measures with the plugin and with stock raft.
func Versus(t *testing.T, n int, opts options, f func(*Sim) time.Duration) (plugin, stock Durations) {
	t.Helper()
	Trials(t, n, opts, func(s *Sim) { plugin = append(plugin, f(s)) })
	opts.Stock = true
	Trials(t, n, opts, func(s *Sim) { stock = append(stock, f(s)) })
	t.Logf("plugin: %v; stock: %v", plugin, stock)
	return plugin, stock
}

// WantOutages fails unless, under light writes, the mean time from the fault to the next commit is within limit.
func WantOutages(t *testing.T, n int, opts options, limit time.Duration, strike func(*Sim)) {
	t.Helper()
	measure := func(side string) (outages Durations) {
		Trials(t, n, opts, func(s *Sim) {
			s.Steady()
			strike(s)
			took, _ := s.AwaitWrite(time.Minute)
			outages = append(outages, took)
		})
		t.Logf("%s: %v", side, outages)
		return outages
	}
	if mean := measure("plugin").Mean(); mean > limit {
		t.Errorf("the mean outage is %v, want at most %v", mean, limit)
	}
	if opts.Stock = *beside; opts.Stock {
		measure("stock")
	}
}

// Resettle waits for a steady leader, and makes it the incumbent.
func (s *Sim) Resettle() {
	s.Incumbent = s.Settle(3 * time.Second)
	s.IncumbentTerm = s.Term()
	s.Dither()
}

// Dither moves to a random phase of the heartbeats.
func (s *Sim) Dither() { time.Sleep(s.Between(0, 200*ms)) }

// Between returns a random time.
func (s *Sim) Between(least, most time.Duration) time.Duration {
	return least + time.Duration(s.Rand.Int64N(int64(most-least)))
}

// Busy starts steady writes.
func (s *Sim) Busy() {
	s.WriteEvery(7 * ms)
	time.Sleep(500 * ms)
}

// Steady is Busy at a rate that a long test can afford.
func (s *Sim) Steady() {
	s.WriteEvery(31 * ms)
	time.Sleep(500 * ms)
}

// Follower returns a random one.
func (s *Sim) Follower() *node {
	followers := s.Without(s.Incumbent)
	return followers[s.Rand.IntN(len(followers))]
}

// Plugin reports whether the incumbent runs it.
func (s *Sim) Plugin() bool { return s.Incumbent.Transport() != nil }

// Successor waits for the next leader, and returns how long that took.
func (s *Sim) Successor() (simcluster.Election, time.Duration) {
	s.Helper()
	began := time.Now()
	election, ok := s.AwaitElection(s.IncumbentTerm, time.Minute)
	if !ok {
		s.Fatal("no new leader in a minute")
	}
	return election, election.At.Sub(began)
}

// Failover silences the leader and returns how long its replacement takes.
func (s *Sim) Failover() time.Duration {
	s.Helper()
	s.Incumbent.Crash()
	_, took := s.Successor()
	return took
}

// WantFailoverWithin is Failover with a limit.
func (s *Sim) WantFailoverWithin(limit time.Duration) {
	s.Helper()
	if took := s.Failover(); took > limit {
		s.Errorf("failover took %v, want at most %v", took, limit)
	}
}

// Outage returns how long it takes until a write commits.
func (s *Sim) Outage() time.Duration {
	s.Helper()
	took, ok := s.AwaitWrite(time.Minute)
	if !ok {
		s.Fatal("no write committed in a minute")
	}
	return took
}

// Undisturbed reports whether the incumbent still leads its term.
func (s *Sim) Undisturbed() bool { return s.Leader() == s.Incumbent && s.Term() == s.IncumbentTerm }

// WantNoElection fails unless the incumbent still leads its term.
func (s *Sim) WantNoElection() {
	s.Helper()
	if !s.Undisturbed() {
		s.Fatalf("%s led term %d; now the term is %d and it is a %v", s.Incumbent.ID, s.IncumbentTerm, s.Term(), s.Incumbent.Raft().State())
	}
}

// Pause stops the processes for d.
func (s *Sim) Pause(d time.Duration, nodes ...*node) { fault.Paused.Stall(d, nodes...) }

// Must fails on an error.
func (s *Sim) Must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// Eventually polls until cond holds.
func (s *Sim) Eventually(limit time.Duration, what string, cond func() bool) {
	s.Helper()
	for deadline := time.Now().Add(limit); !cond(); time.Sleep(ms) {
		if time.Now().After(deadline) {
			s.Fatalf("not within %v: %s", limit, what)
		}
	}
}

func (s *Sim) dump(seed uint64) {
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

// View returns what one node reports about another.
func View(from, of *node) dynatune.PeerStatus {
	for _, peer := range from.Transport().Status().Peers {
		if peer.ID == of.ID {
			return peer
		}
	}
	return dynatune.PeerStatus{}
}

// LeaseOf returns an option that sets LeaderLeaseTimeout.
func LeaseOf(lease time.Duration) func(*node, *raft.Config) {
	return func(_ *node, conf *raft.Config) { conf.LeaderLeaseTimeout = lease }
}

// Durations are the results of trials.
type Durations []time.Duration

// Mean returns the mean.
func (d Durations) Mean() time.Duration {
	var sum time.Duration
	for _, v := range d {
		sum += v
	}
	return sum / time.Duration(len(d))
}

// Min returns the least.
func (d Durations) Min() time.Duration { return slices.Min(d) }

// Max returns the greatest.
func (d Durations) Max() time.Duration { return slices.Max(d) }

func (d Durations) String() string {
	return "mean " + d.Mean().Round(ms/10).String() + ", " + d.Min().Round(ms).String() + " to " + d.Max().Round(ms).String()
}

// Heir returns the follower that succession will choose in an idle cluster with
// equal links.
func (s *Sim) Heir() *node { return s.Followers()[0] }

// Sever cuts all traffic between two nodes.
func (s *Sim) Sever(a, b *node) { fault.Cut(s.Net, a.Host, []*node{b}, simnet.Both, fault.BothWays) }

// Reconnect ends every cut between two nodes.
func (s *Sim) Reconnect(a, b *node) { fault.Heal(s.Net, a.Host, []*node{b}) }

// Split cuts some nodes off from the rest.
func (s *Sim) Split(minority ...*node) {
	for _, a := range minority {
		fault.Cut(s.Net, a.Host, s.Without(minority...), simnet.Both, fault.BothWays)
	}
}

// Warnings returns what the plugin has logged above the level of information.
func Warnings(n *node) []string {
	return slices.DeleteFunc(n.Log(), func(line string) bool { return strings.HasPrefix(line, "[INFO]") })
}

// LoggerTo returns a logger that keeps nothing back.
func LoggerTo(w io.Writer) hclog.Logger {
	return hclog.New(&hclog.LoggerOptions{Output: w, Level: hclog.Debug})
}

// IsLong reports whether -long is set.
func IsLong() bool { return *long }
