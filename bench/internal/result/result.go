// Package result defines the measurements, and keeps them in CSV files.
package result

import (
	"slices"
	"strings"
	"time"
)

// A Source says how a figure was obtained.
type Source string

// The sources.
const (
	Simulated Source = "simulated"
	Real      Source = "real"
)

// The experiments, as flags and CSV files spell them.
const (
	ExpFailover     = "failover"
	ExpRegions      = "regions"
	ExpShutdown     = "shutdown"
	ExpNoise        = "noise"
	ExpRTT          = "rtt"
	ExpLoss         = "loss"
	ExpOutages      = "outages"
	ExpLife         = "life"
	ExpLifeRestarts = "life-restarts"
	ExpRealFailover = "real-failover"
	ExpRealLoad     = "real-load"
	ExpRealCost     = "real-cost"
	ExpRealOverhead = "real-overhead"
	ExpRealIdle     = "real-idle"
	ExpRealFloor    = "real-floor"
	ExpRealLease    = "real-lease"
	ExpRealGroups   = "real-groups"
	ExpAllocs       = "allocs"
)

// The scenarios.
const (
	WAN      = "wan"      // RTT 100 ms
	LAN      = "lan"      // RTT 1 ms
	Regions  = "regions"  // unequal RTTs
	Loopback = "loopback" // no added delay
	Far      = "far"      // RTT 200 ms
	Paced    = "paced"    // no added delay, and Et held to the 200 ms that Far gives
	Gradual  = "gradual"
	// Radical has raft's lease as long as its time-out, since raft cannot keep
	// a leader at a round trip as long as the lease. RadicalShortLease has the default.
	Radical           = "radical"
	RadicalShortLease = "radical-default-lease"
)

// WithoutUDP returns the scenario in which no datagram arrives.
func WithoutUDP(scenario string) string { return scenario + "-no-udp" }

// Floors are the values of Tuning.Floor that [ExpRealFloor] compares.
var Floors = []time.Duration{25 * time.Millisecond, 50 * time.Millisecond, 100 * time.Millisecond, 200 * time.Millisecond, 400 * time.Millisecond}

// WithFloor returns the scenario on loopback in which Tuning.Floor has the given value.
func WithFloor(floor time.Duration) string { return "floor-" + floor.String() }

const killSuffix = "-kill"

// Killed returns the scenario in which the leader is killed, and not frozen.
func Killed(scenario string) string { return scenario + killSuffix }

// Kills reports whether the key's scenario is one of [Killed].
func (k Key) Kills() bool { return strings.HasSuffix(k.Scenario, killSuffix) }

// A Key says what a row was measured on.
type Key struct {
	Experiment string
	Source     Source
	Scenario   string
	Nodes      int
	System     string
}

// Of returns the key itself, and so the key of any row.
func (k Key) Of() Key { return k }

// An Outcome says how a trial ended.
type Outcome string

// The outcomes.
const (
	Replaced Outcome = "replaced"
	// Unsteady says that no leader lasted long enough to be failed.
	Unsteady Outcome = "no-steady-leader"
	// NoSuccessor says that no write was committed in the time allowed.
	NoSuccessor Outcome = "no-successor"
	// Recovered and GaveUp say whether a [Recovery] ended with a commit.
	Recovered Outcome = "recovered"
	GaveUp    Outcome = "gave-up"
)

// A Failover is one failure of a leader. Its times count from the failure.
type Failover struct {
	Key
	Trial                        int
	Outcome                      Outcome
	DetectMs, LeaderMs, CommitMs float64
	// Terms is how many terms it took to elect a leader.
	Terms int
	// RTTMs and EtMs are the followers' medians just before the failure. A
	// system that does not measure leaves RTTMs zero.
	RTTMs, EtMs float64
	// AllowanceMs is the longest that a follower had learned to wait for a stalled leader.
	AllowanceMs float64
}

// Learned reports whether earlier stalls had made the cluster wait beyond Et for
// this failure. No allowance applies to a killed leader, whose kernel refuses.
func (f Failover) Learned() bool { return f.AllowanceMs > f.EtMs && !f.Kills() }

// A Recovery is one trial of an outage in the outage map. Its scenario is the outage's name.
type Recovery struct {
	Key
	Trial   int
	Outcome Outcome
	// Ms is the time from the moment at which a quorum could work until a write
	// was committed, or until the client gave up.
	Ms float64
}

// A Life is one long run under stalls and failures.
type Life struct {
	Key
	Run     int
	Seconds float64
	// Needless counts the elections won, but for the first after each failure or restart of a leader,
	// and for the Handovers of a leader whose disk has stalled.
	Needless     int
	Handovers    int
	UnavailableS float64
}

// The failures of an [Outage].
const (
	Crash     = "crash"
	PowerLoss = "power loss"
)

// An Outage lasts from a failure of the leader in a [Life] until a write is committed.
type Outage struct {
	Key
	Run     int
	Failure string
	Ms      float64
}

// The servers that a [Restart] stops.
const (
	Follower   = "follower"
	Leader     = "leader"
	AllServers = "all"
)

// A Restart is one restart in a [Life]. A rolling restart has a row for each server.
type Restart struct {
	Key
	Run     int
	Servers string
	// Ms is the time from the stop until a write is committed.
	Ms float64
	// Needless counts the life's needless elections from the stop until the group has settled.
	Needless int
}

// A Step is a stretch of time with a healthy leader on an unchanging network.
type Step struct {
	Key
	Run, Index            int
	RTTMs, JitterMs, Loss float64
	Burst                 int
	Seconds               float64
	// Elections is how often the highest term rose.
	Elections   int
	LeaderlessS float64
	// SettleS is how long Et took to stay within 20% of FinalEtMs.
	SettleS            float64
	FinalEtMs, MeanHMs float64
	// The leader's payload, sent and received, in bytes a second.
	UDPRate, TCPRate float64
}

// A Sample is one second of a run of steps.
type Sample struct {
	Key
	AtS, RTTMs, Loss, EtMs, HMs float64
	// Leaderless is the share of that second without a leader.
	Leaderless float64
	UDPRate    float64
}

// The operations of a [Load] or a [Burst].
const (
	Write = "write"
	Read  = "read"
	// LargeWrite is a write of 512 KiB, the most that Consul allows.
	LargeWrite = "large-write"
	// Lease is a read that asks the followers only if the leader has no lease.
	Lease = "lease"
	// LeaderBarrier and FollowerBarrier are reads that ReadBarrier guards, on such a server.
	LeaderBarrier   = "leader-barrier"
	FollowerBarrier = "follower-barrier"
)

// A Load is one stretch of requests from a fixed number of clients.
type Load struct {
	Key
	Round                   int
	Op                      string
	Clients                 int
	PerSecond, P50Ms, P99Ms float64
}

// A Cost is the processor time of an idle leader, in percent of a core.
type Cost struct {
	Key
	Round int
	Loss  float64
	// HMs is the median interval of heartbeats to the followers.
	HMs, CPUPercent float64
}

// An Alloc is the result of one of the library's Go benchmarks.
type Alloc struct {
	Key
	AllocsPerOp float64
}

// A Run says when and where an experiment measured a system.
type Run struct {
	Key
	Size, Date, Machine string
	// Seconds is the time that the whole experiment took.
	Seconds float64
}

// A Set is the results of any number of experiments.
type Set struct {
	Failovers  []Failover
	Recoveries []Recovery
	Lives      []Life
	Outages    []Outage
	Restarts   []Restart
	Steps      []Step
	Samples    []Sample
	Loads      []Load
	Costs      []Cost
	Bursts     []Burst
	Idles      []Idle
	Crowds     []Crowd
	Allocs     []Alloc
	Runs       []Run
}

// Add appends the rows of other.
func (s *Set) Add(other *Set) {
	for i, sheet := range s.sheets() {
		sheet.add(other.sheets()[i])
	}
}

// Drop removes the rows whose key matches.
func (s *Set) Drop(match func(Key) bool) {
	for _, sheet := range s.sheets() {
		sheet.drop(match)
	}
}

// Keys returns the distinct keys of all rows.
func (s *Set) Keys() (keys []Key) {
	s.Drop(func(k Key) bool {
		if !slices.Contains(keys, k) {
			keys = append(keys, k)
		}
		return false
	})
	return keys
}

// A Row is any measurement.
type Row interface{ Of() Key }

// Select returns the rows whose key has each field that is set in want.
func Select[R Row](rows []R, want Key) []R {
	return Where(rows, func(r R) bool {
		k := r.Of()
		return fits(k.Experiment, want.Experiment) && fits(k.Source, want.Source) &&
			fits(k.Scenario, want.Scenario) && fits(k.Nodes, want.Nodes) && fits(k.System, want.System)
	})
}

func fits[T comparable](got, want T) bool {
	var unset T
	return want == unset || got == want
}

// Where returns the rows that pass the test.
func Where[R Row](rows []R, test func(R) bool) (kept []R) {
	for _, r := range rows {
		if test(r) {
			kept = append(kept, r)
		}
	}
	return kept
}

// Column returns one figure of each row.
func Column[R Row](rows []R, figure func(R) float64) []float64 {
	column := make([]float64, len(rows))
	for i, r := range rows {
		column[i] = figure(r)
	}
	return column
}
