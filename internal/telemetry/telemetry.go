// Package telemetry turns a node's status into metrics and warnings. It reads
// nothing else and changes nothing. Metric names and labels are released: add only.
//
// One goroutine calls [Monitor.Report] and the other methods that log, about once a
// second. Any may call Fallbacks and Ineffective.
package telemetry

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// Every is how often to report.
const Every = time.Second

// A fault must show in this many reports in a row to be worth a warning.
const warnAfter = 3

// A Label is a name and a value that is attached to metrics.
type Label struct{ Name, Value string }

// A Sink receives metrics.
type Sink interface {
	SetGauge(key []string, value float32, labels []Label)
	IncrCounter(key []string, delta float32, labels []Label)
}

// Status is what is reported.
type Status struct {
	Layer heartbeat.Status
	// Streams has an entry for each of the layer's peers.
	Streams []Stream
	// Socketless says that this node has no UDP socket, so the carrier is no fault.
	Socketless bool
	Armed      bool
	// Leads says that this node is the leader, and sends datagrams.
	Leads                bool
	Successions, Reloads uint64
	// Backstop says that the backstop is in use, and Backstops how often it has been.
	Backstop  bool
	Backstops uint64
	// MissedEvents counts the events that the host has not taken.
	MissedEvents uint64
}

// Stream describes the inner transport to a peer.
type Stream struct {
	// Heard is when a follower last answered. Answers says that the peer has done so
	// within HeartbeatTimeout, and Blocked that an answer is overdue.
	Heard            time.Time
	Answers, Blocked bool
	// Behind says that the follower does not store the entries that it is sent.
	Behind bool
}

// A Monitor remembers what it has reported.
type Monitor struct {
	sink   Sink
	labels []Label
	log    hclog.Logger

	counted          map[string]uint64
	offUDP, offInner streaks
	fallbacks        atomic.Uint64
	// heardOffUDP holds Stream.Heard, as of the last report, for each follower that was not on UDP.
	heardOffUDP map[string]time.Time
}

// New returns a monitor. A nil sink means the global one that raft reports to.
func New(sink Sink, labels []Label, log hclog.Logger) *Monitor {
	if sink == nil {
		sink = globalSink{}
	}
	return &Monitor{sink: sink, labels: labels, log: log, counted: make(map[string]uint64)}
}

// Fallbacks returns how often a live peer has been found silent on UDP.
func (m *Monitor) Fallbacks() uint64 { return m.fallbacks.Load() }

// Report sends the metrics, and logs what has changed.
func (m *Monitor) Report(s Status) {
	m.watchPaths(s)
	m.emit(s)
}

func (m *Monitor) emit(s Status) {
	key := func(name ...string) []string { return append([]string{"raft", "dynatune"}, name...) }
	labels := func(more ...Label) []Label { return slices.Concat(m.labels, more) }
	flag := func(b bool) float32 {
		if b {
			return 1
		}
		return 0
	}
	ms := func(d time.Duration) float32 { return float32(d.Seconds() * 1000) }

	m.sink.SetGauge(key("armed"), flag(s.Armed), labels())
	m.sink.SetGauge(key("backstop"), flag(s.Backstop), labels())
	m.sink.SetGauge(key("allowance"), ms(s.Layer.Allowances.Pause), labels(Label{"kind", "pause"}))
	m.sink.SetGauge(key("allowance"), ms(s.Layer.Allowances.Freeze), labels(Label{"kind", "freeze"}))
	for _, peer := range s.Layer.Peers {
		gauge := func(name string, value float32) {
			m.sink.SetGauge(key("peer", name), value, labels(Label{"peer_id", peer.ID}))
		}
		p := peer.Params
		gauge("udp", flag(peer.Reachable && !peer.Carried))
		gauge("carrier", flag(peer.Carried))
		gauge("rtt", ms(p.RTT))
		gauge("deviation", ms(p.Deviation))
		gauge("loss", float32(p.Loss))
		gauge("k", float32(p.K))
		gauge("interval", ms(p.Interval))
		gauge("timeout", ms(p.Timeout))
	}

	// Zeros are sent too, so that a series exists before its first event.
	count := func(name string, total uint64, more ...Label) {
		series := name
		for _, label := range more {
			series += ";" + label.Value
		}
		m.sink.IncrCounter(key(name), float32(total-m.counted[series]), labels(more...))
		m.counted[series] = total
	}
	drops, causes := s.Layer.Drops, s.Layer.Causes
	count("suspicions", s.Layer.Suspicions)
	count("suspected", causes.Refused, Label{"cause", string(heartbeat.CauseRefused)})
	count("suspected", causes.Paused, Label{"cause", string(heartbeat.CausePaused)})
	count("suspected", causes.Silent, Label{"cause", string(heartbeat.CauseSilent)})
	count("suspected", causes.Resigned, Label{"cause", string(heartbeat.CauseResigned)})
	count("needless", s.Layer.Needless)
	count("successions", s.Successions)
	count("fallbacks", m.Fallbacks())
	count("backstops", s.Backstops)
	count("reloads", s.Reloads)
	count("missed_events", s.MissedEvents)
	count("dropped", drops.Malformed, Label{"reason", "malformed"})
	count("dropped", drops.Version, Label{"reason", "version"})
	count("dropped", drops.Unauthentic, Label{"reason", "unauthentic"})
	count("dropped", drops.Replayed, Label{"reason", "replayed"})
	count("dropped", drops.Overflow, Label{"reason", "overflow"})
}
