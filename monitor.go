package dynatune

import (
	"slices"
	"sync"
	"time"

	metrics "github.com/armon/go-metrics"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// A Label is a name and a value that is attached to metrics.
type Label struct{ Name, Value string }

// A MetricSink receives the plugin's metrics, about once a second. It may keep
// the slices. Its methods must not block.
type MetricSink interface {
	SetGauge(key []string, value float32, labels []Label)
	IncrCounter(key []string, delta float32, labels []Label)
}

type globalSink struct{}

func (globalSink) SetGauge(key []string, value float32, labels []Label) {
	metrics.SetGaugeWithLabels(key, value, armonLabels(labels))
}

func (globalSink) IncrCounter(key []string, delta float32, labels []Label) {
	metrics.IncrCounterWithLabels(key, delta, armonLabels(labels))
}

func armonLabels(labels []Label) []metrics.Label {
	converted := make([]metrics.Label, len(labels))
	for i, label := range labels {
		converted[i] = metrics.Label(label)
	}
	return converted
}

const (
	reportEvery = time.Second
	// A live peer must be off UDP for this many reports to be worth a warning.
	fallbackReports = 3
)

// The monitor turns the status into metrics and log lines.
type monitor struct {
	t    *Transport
	sink MetricSink

	// These are the monitor goroutine's alone.
	counters Counters
	drops    heartbeat.Drops
	offUDP   map[raft.ServerID]int // for how many reports
	offInner map[raft.ServerID]int

	mu        sync.Mutex
	fallbacks uint64
}

func newMonitor(t *Transport) *monitor {
	m := &monitor{t: t, sink: t.cfg.Metrics}
	if m.sink == nil {
		m.sink = globalSink{}
	}
	return m
}

func (m *monitor) fallbackCount() uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.fallbacks
}

// run has a goroutine of its own, so that a slow sink or log delays no failover.
func (m *monitor) run() {
	ticker := time.NewTicker(reportEvery)
	defer ticker.Stop()
	for {
		select {
		case <-m.t.ctx.Done():
			return
		case <-ticker.C:
			status, layer := m.t.status(time.Now())
			m.watchPaths(status, layer)
			m.watchStreams(status)
			m.emit(status, layer.Drops)
		}
	}
}

// watchPaths warns once when a peer falls back, and says when it has returned.
func (m *monitor) watchPaths(status Status, layer heartbeat.Status) {
	former := m.offUDP
	m.offUDP = make(map[raft.ServerID]int)
	for i, peer := range status.Peers {
		reports, link := former[peer.ID], layer.Peers[i]
		switch {
		case status.State != raft.Leader || status.Mode == ModeOff || peer.Path == PathNone:
			if reports < fallbackReports {
				reports = 0
			}
		case peer.Path == PathUDP:
			if reports >= fallbackReports {
				m.t.log.Info("peer answers on UDP again", "peer", link.ID, "address", link.Endpoint)
			}
			reports = 0
		default:
			if reports++; reports == fallbackReports {
				m.warn(link)
			}
		}
		m.offUDP[peer.ID] = reports
	}
}

// watchStreams warns once of a peer that only datagrams reach.
func (m *monitor) watchStreams(status Status) {
	former, g, now := m.offInner, m.t.current().reign, time.Now()
	m.offInner = make(map[raft.ServerID]int)
	for _, peer := range status.Peers {
		reports := former[peer.ID]
		switch silent := g != nil && g.innerSilent(peer.ID, now); {
		case !silent:
			if reports >= fallbackReports && status.State == raft.Leader {
				m.t.log.Info("peer answers on raft's transport again", "peer", peer.ID, "address", peer.Address)
			}
			reports = 0
		case peer.Path == PathUDP:
			if reports++; reports == fallbackReports {
				m.t.log.Warn("peer answers on UDP but not on raft's transport, so it gets no entries; check TCP to it",
					"peer", peer.ID, "address", peer.Address)
			}
		case reports < fallbackReports:
			reports = 0
		}
		m.offInner[peer.ID] = reports
	}
}

func (m *monitor) warn(link heartbeat.PeerStatus) {
	m.mu.Lock()
	m.fallbacks++
	m.mu.Unlock()
	if link.Err != nil {
		m.t.log.Warn("cannot find the peer's UDP address, so it gets stock heartbeats; check its raft address, or set Config.Resolve",
			"peer", link.ID, "address", link.Addr, "error", link.Err)
		return
	}
	m.t.log.Warn("peer does not answer on UDP, so it gets stock heartbeats; check that the port is open both ways, "+
		"that the peer runs the plugin, and that the keys match", "peer", link.ID, "address", link.Endpoint)
}

func (m *monitor) emit(s Status, drops heartbeat.Drops) {
	key := func(name ...string) []string { return append([]string{"raft", "dynatune"}, name...) }
	labels := func(more ...Label) []Label { return slices.Concat(m.t.cfg.Labels, more) }
	flag := func(b bool) float32 {
		if b {
			return 1
		}
		return 0
	}
	ms := func(d time.Duration) float32 { return float32(d.Seconds() * 1000) }

	m.sink.SetGauge(key("armed"), flag(s.Armed), labels())
	for _, p := range s.Peers {
		gauge := func(name string, value float32) {
			m.sink.SetGauge(key("peer", name), value, labels(Label{"peer_id", string(p.ID)}))
		}
		gauge("udp", flag(p.Path == PathUDP))
		gauge("rtt", ms(p.RTT))
		gauge("deviation", ms(p.Deviation))
		gauge("loss", float32(p.Loss))
		gauge("k", float32(p.K))
		gauge("interval", ms(p.Interval))
		gauge("timeout", ms(p.Timeout))
	}

	// Zeros are sent too, so that a series exists before its first event.
	count := func(name string, now, before uint64, more ...Label) {
		m.sink.IncrCounter(key(name), float32(now-before), labels(more...))
	}
	count("suspicions", s.Counters.Suspicions, m.counters.Suspicions)
	count("successions", s.Counters.Successions, m.counters.Successions)
	count("fallbacks", s.Counters.Fallbacks, m.counters.Fallbacks)
	count("reloads", s.Counters.Reloads, m.counters.Reloads)
	count("dropped", drops.Malformed, m.drops.Malformed, Label{"reason", "malformed"})
	count("dropped", drops.Version, m.drops.Version, Label{"reason", "version"})
	count("dropped", drops.Unauthentic, m.drops.Unauthentic, Label{"reason", "unauthentic"})
	count("dropped", drops.Replayed, m.drops.Replayed, Label{"reason", "replayed"})
	count("dropped", drops.Overflow, m.drops.Overflow, Label{"reason", "overflow"})
	m.counters, m.drops = s.Counters, drops
}
