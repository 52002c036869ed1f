package observe

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// A Label is a name and a value that is attached to metrics.
type Label struct{ Name, Value string }

// A Sink receives metrics.
type Sink interface {
	SetGauge(key []string, value float32, labels []Label)
	IncrCounter(key []string, delta float32, labels []Label)
}

// A totalSink takes a counter's total in place of its increase, which a float32 rounds above 2^24.
type totalSink interface {
	SetCounter(key []string, total uint64, labels []Label)
}

// Metrics sends figures to one sink, and belongs to one goroutine. Names and labels are released: add only.
type Metrics struct {
	sink    Sink
	labels  []Label
	counted map[string]uint64 // by series
}

// NewMetrics returns Metrics that have counted nothing. A nil sink means the global one.
func NewMetrics(sink Sink, labels []Label) *Metrics {
	if sink == nil {
		sink = globalSink{}
	}
	return &Metrics{sink, labels, map[string]uint64{}}
}

func key(name string) []string { return strings.Split("raft.dynatune."+name, ".") }

func (m *Metrics) gauge(name string, value float64, labels ...Label) {
	m.sink.SetGauge(key(name), float32(value), slices.Concat(m.labels, labels))
}

func (m *Metrics) duration(name string, d time.Duration, label Label) {
	m.gauge(name, d.Seconds()*1000, label)
}

// Flag sets a gauge to 1 or 0.
func (m *Metrics) Flag(name string, set bool, labels ...Label) {
	value := 0.0
	if set {
		value = 1
	}
	m.gauge(name, value, labels...)
}

// Count raises a counter to total. Zeros are sent too, so that a series exists before its first event.
func (m *Metrics) Count(name string, total uint64, labels ...Label) {
	if exact, ok := m.sink.(totalSink); ok {
		exact.SetCounter(key(name), total, slices.Concat(m.labels, labels))
		return
	}
	series := fmt.Sprint(name, labels)
	m.sink.IncrCounter(key(name), float32(total-m.counted[series]), slices.Concat(m.labels, labels))
	m.counted[series] = total
}

// Layer sends the figures of the heartbeat layer.
func (m *Metrics) Layer(s heartbeat.Status) {
	m.duration("allowance", s.Allowances.Pause, Label{"kind", "pause"})
	m.duration("allowance", s.Allowances.Freeze, Label{"kind", "freeze"})
	for _, peer := range s.Peers {
		p, id := peer.Params, Label{"peer_id", peer.ID}
		m.Flag("peer.udp", peer.Reachable && !peer.Carried, id)
		m.Flag("peer.carrier", peer.Carried, id)
		m.duration("peer.rtt", p.RTT, id)
		m.duration("peer.deviation", p.Deviation, id)
		m.gauge("peer.loss", p.Loss, id)
		m.gauge("peer.k", float64(p.K), id)
		m.duration("peer.interval", p.Interval, id)
		m.duration("peer.timeout", p.Timeout, id)
	}

	m.Count("suspicions", s.Suspicions)
	m.Count("suspected", s.Causes.Refused, Label{"cause", "refused"})
	m.Count("suspected", s.Causes.Paused, Label{"cause", "paused"})
	m.Count("suspected", s.Causes.Silent, Label{"cause", "silent"})
	m.Count("suspected", s.Causes.Resigned, Label{"cause", "resigned"})
	m.Count("needless", s.Needless)
	m.Count("dropped", s.Drops.Malformed, Label{"reason", "malformed"})
	m.Count("dropped", s.Drops.Version, Label{"reason", "version"})
	m.Count("dropped", s.Drops.Unauthentic, Label{"reason", "unauthentic"})
	m.Count("dropped", s.Drops.Replayed, Label{"reason", "replayed"})
	m.Count("dropped", s.Drops.Overflow, Label{"reason", "overflow"})
}
