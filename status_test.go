package dynatune_test

import (
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// sink keeps metrics under keys such as "raft.dynatune.armed;group=a".
type sink struct {
	mu     sync.Mutex
	values map[string]float32
}

func seriesOf(key []string, labels []dynatune.Label) string {
	name := strings.Join(key, ".")
	for _, label := range labels {
		name += ";" + label.Name + "=" + label.Value
	}
	return name
}

func (s *sink) SetGauge(key []string, value float32, labels []dynatune.Label) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.values[seriesOf(key, labels)] = value
}

func (s *sink) IncrCounter(key []string, delta float32, labels []dynatune.Label) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.values[seriesOf(key, labels)] += delta
}

func (s *sink) want(t *testing.T, values map[string]float32) {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, want := range values {
		if got, ok := s.values["raft.dynatune."+name]; !ok || got != want {
			t.Errorf("%s is %v (present: %v), want %v", name, got, ok, want)
		}
	}
}

func TestStatusAndMetrics(t *testing.T) {
	metrics := &sink{values: map[string]float32{}}
	harness.Simulate(t, options{RTT: 100 * ms, Plugin: func(n *node, cfg *dynatune.Config) {
		cfg.Metrics, cfg.Labels = metrics, []dynatune.Label{{Name: "node", Value: string(n.ID)}}
	}}, func(s *harness.Sim) {
		time.Sleep(5 * time.Second)
		heir := s.Heir()
		want := dynatune.PeerStatus{
			ID: heir.ID, Address: heir.Addr, Voter: true, Path: dynatune.PathUDP, Tuned: true,
			RTT: 100 * ms, K: 3, Interval: 25 * ms, Timeout: 100 * ms, LagKnown: true,
		}
		if got := harness.View(s.Incumbent, heir); got != want {
			s.Errorf("got %+v, want %+v", got, want)
		}
		for _, n := range s.Nodes {
			status := n.Transport().Status()
			// Only the first election is logged, by the server that stood.
			if !status.Armed || status.Leader != s.Incumbent.ID || status.Term != s.IncumbentTerm || (len(n.Log()) > 0) != (n == s.Incumbent) || len(n.Log()) > 1 {
				s.Errorf("%s: %+v; logged %q", n.ID, status, n.Log())
			}
		}
		own := ";node=" + string(heir.ID)
		peer := own + ";peer_id=" + string(s.Incumbent.ID)
		metrics.want(s.T, map[string]float32{
			"armed" + own: 1, "reloads" + own: 0, "suspicions" + own: 0, "fallbacks" + own: 0,
			"peer.udp" + peer: 1, "peer.rtt" + peer: 100, "peer.deviation" + peer: 0, "peer.loss" + peer: 0,
			"peer.k" + peer: 3, "peer.interval" + peer: 25, "peer.timeout" + peer: 100,
		})

		for _, junk := range []string{"", "\x01", "\x02 a datagram of a later release"} {
			s.Net.Inject(simnet.Datagram{From: s.Incumbent.Socket(), To: heir.Socket(), Data: []byte(junk)})
		}
		s.Failover()
		time.Sleep(3 * time.Second)
		metrics.want(s.T, map[string]float32{
			"armed" + own: 0, "suspicions" + own: 1, "successions" + own: 1, "peer.udp" + peer: 0,
			"dropped" + own + ";reason=malformed": 2, "dropped" + own + ";reason=version": 1,
			"dropped" + own + ";reason=unauthentic": 0, "dropped" + own + ";reason=replayed": 0, "dropped" + own + ";reason=overflow": 0,
		})
		if lines := heir.Log(); len(lines) != 1 || !strings.Contains(lines[0], "node="+string(heir.ID)) {
			s.Errorf("logged %q", lines)
		}
	})
}

func TestStatusSaysWhyItIsNotArmed(t *testing.T) {
	for want, tc := range map[string]struct {
		opts  options
		cause func(*harness.Sim) *node
	}{
		"needs 2 voters besides the leader": {options{}, func(s *harness.Sim) *node { s.Follower().Crash(); return s.Incumbent }},
		"heartbeats do not arrive on UDP":   {options{Plugin: func(_ *node, cfg *dynatune.Config) { cfg.DisableCarrier = true }}, func(s *harness.Sim) *node { s.Net.Isolate(s.Incumbent.Host, simnet.UDP); return s.Follower() }},
		"not a voter":                       {options{NonVoters: 1}, func(s *harness.Sim) *node { return s.Nodes[3] }},
		"there is no leader":                {options{}, func(s *harness.Sim) *node { s.Split(s.Incumbent); return s.Incumbent }},
		"has shut down":                     {options{}, func(s *harness.Sim) *node { s.Incumbent.Stop(); return s.Incumbent }},
		"the leader only observes": {options{}, func(s *harness.Sim) *node {
			s.Must(s.Incumbent.Transport().SetMode(dynatune.ModeObserve))
			return s.Follower()
		}},
		"DisableSuccession is set":           {options{Plugin: func(_ *node, cfg *dynatune.Config) { cfg.DisableSuccession = true }}, (*harness.Sim).Follower},
		"the leader is still being measured": {options{Plugin: func(_ *node, cfg *dynatune.Config) { cfg.Tuning.MinSamples = 1000 }}, (*harness.Sim).Follower},
	} {
		harness.Simulate(t, tc.opts, func(s *harness.Sim) {
			n := tc.cause(s)
			time.Sleep(3 * time.Second)
			if status := n.Transport().Status(); status.Armed || !strings.Contains(status.Reason, want) {
				s.Errorf("got %+v, want the reason %q", status, want)
			}
		})
	}
}

// The stall probe and the warmer's must never show in raft's own log.
func TestRaftLogsNothingWhileAllIsWell(t *testing.T) {
	var log logbuf.Buffer
	harness.Simulate(t, options{Raft: func(_ *node, conf *raft.Config) { conf.Logger = harness.LoggerTo(&log) }}, func(s *harness.Sim) {
		before := log.String()
		time.Sleep(30 * time.Second)
		if since := strings.TrimPrefix(log.String(), before); since != "" || before == "" {
			s.Errorf("raft logged %q at start and then %q", before, since)
		}
	})
}
