package scenario

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// busTimeout is how long a request to open a stream waits for a subscriber.
const busTimeout = 2 * time.Second

// A bus gives streams the shape that they have on a message bus: an address is
// the name of a subject, and an absent server is found only by a time-out.
type bus struct {
	raft.StreamLayer
	name, format string
}

func (b bus) Addr() net.Addr { return &net.UnixAddr{Net: "bus", Name: b.name} }

func (b bus) Dial(name raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	var index int
	if _, err := fmt.Sscanf(string(name), b.format, &index); err != nil {
		return nil, err
	}
	expired := time.After(min(timeout, busTimeout))
	conn, err := b.StreamLayer.Dial(raft.ServerAddress(fmt.Sprintf("10.0.0.%d:%d", index+1, simcluster.Port)), min(timeout, busTimeout))
	if err != nil && !errors.Is(err, net.ErrClosed) {
		<-expired
		return nil, errors.New("bus: no answer")
	}
	return conn, err
}

// onBus puts a cluster on a bus, and leaves the plugin with no setting but those of opts.
func onBus(format string, opts options) options {
	prepare, plugin := opts.Prepare, opts.Plugin
	opts.Prepare = func(n *node) {
		if n.Addr = raft.ServerAddress(fmt.Sprintf(format, n.Index)); prepare != nil {
			prepare(n)
		}
	}
	opts.Network = func(n *node, conf *raft.NetworkTransportConfig) {
		conf.Stream, conf.Timeout = bus{conf.Stream, string(n.Addr), format}, busTimeout
	}
	opts.Plugin = func(n *node, cfg *dynatune.Config) {
		_ = cfg.PacketConn.Close()
		if *cfg = (dynatune.Config{Raft: cfg.Raft, Metrics: cfg.Metrics}); plugin != nil {
			plugin(n, cfg)
		}
	}
	return opts
}

const subject = "cluster.node%d"

func TestNamesForAddressesArmWithNoSettingAndNoWarning(t *testing.T) {
	t.Parallel()
	for _, format := range []string{subject, "nats://cluster/%d", "cluster:node%d"} {
		harness.Simulate(t, onBus(format, options{NonVoters: 1}), func(s *Sim) {
			time.Sleep(10 * time.Second)
			s.WantNoElection()
			if !s.Incumbent.Transport().HasLease() {
				s.Error("the leader has no lease")
			}
			for _, n := range s.Nodes {
				status := n.Transport().Status()
				if status.Armed != (n.Index < 3) || status.Counters.Fallbacks > 0 || len(harness.Warnings(n)) > 0 {
					s.Errorf("%s: %+v; logged %q", n.Addr, status, n.Log())
				}
				if path := harness.View(s.Incumbent, n).Path; n != s.Incumbent && path != dynatune.PathCarrier {
					s.Errorf("the path to %s is %s", n.Addr, path)
				}
			}
		})
	}
}

func TestFailoverOnAMessageBus(t *testing.T) {
	t.Parallel()
	for _, multiplier := range []float64{1, 5} {
		for how, end := range map[string]func(*node){"killed": (*node).Kill, "without power": (*node).Crash, "stopped": func(n *node) { go n.Stop() }} {
			t.Run(fmt.Sprint(how, ", time-outs times ", multiplier), func(t *testing.T) {
				t.Parallel()
				harness.QuickOnlyIf(t, multiplier == 1 && how == "killed")
				harness.WantOutages(t, 20, onBus(subject, options{Raft: simcluster.Multiply(multiplier)}), 550*ms, func(s *Sim) {
					s.Net.SetSilentEnds(true)
					end(s.Incumbent)
					time.Sleep(ms)
				})
			})
		}
	}
}

func TestRollingRestartByDrainOnAMessageBus(t *testing.T) {
	t.Parallel()
	var gaps commitGaps
	var worst harness.Durations
	harness.Trials(t, 8, onBus(subject, options{Raft: simcluster.Multiply(5), Committed: gaps.note}), func(s *Sim) {
		s.Net.SetSilentEnds(true)
		s.Busy()
		gaps.take()
		for _, i := range s.Rand.Perm(len(s.Nodes)) {
			s.Must(drainWithin(s.Nodes[i], 20*time.Second))
			s.Nodes[i].Kill()
			s.Nodes[i].Restart()
		}
		time.Sleep(3 * time.Second)
		worst = append(worst, gaps.take())
	})
	wantAtMost(t, worst, 100*ms)
}

func TestStockPeerOnAMessageBusIsWarnedOfWithoutAWordOfUDP(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, onBus(subject, options{Prepare: func(n *node) { n.Stock = n.Index == 2 }}), func(s *Sim) {
		if s.Incumbent.Stock {
			s.Must(s.Incumbent.Raft().LeadershipTransfer().Error())
			s.Resettle()
		}
		time.Sleep(10 * time.Second)
		if lines := harness.Warnings(s.Incumbent); len(lines) != 1 || !strings.Contains(lines[0], "peer=n02") || strings.Contains(lines[0], "UDP") {
			s.Errorf("logged %q", lines)
		}
	})
}

func TestSettingsThatNeedASocketAreReportedOnAMessageBus(t *testing.T) {
	t.Parallel()
	for why, tc := range map[string]struct {
		set      func(*node, *dynatune.Config)
		settings []string
	}{
		"set Dial":       {func(_ *node, cfg *dynatune.Config) { cfg.PauseTolerance, cfg.Priority = 100*ms, 1 }, []string{"PauseTolerance"}},
		"DisableCarrier": {func(_ *node, cfg *dynatune.Config) { cfg.DisableCarrier, cfg.Priority = true, 1 }, []string{"Priority"}},
	} {
		harness.Simulate(t, onBus(subject, options{Plugin: tc.set}), func(s *Sim) {
			wantIneffective(s, s.Incumbent, why, tc.settings...)
		})
	}
}

func TestFarewellOfALeaderLeavesOnTheCarrier(t *testing.T) {
	t.Parallel()
	for name, absent := range map[string]int{"all voters run": 0, "a voter is without power": 1} {
		t.Run(name, func(t *testing.T) {
			harness.WantOutages(t, 10, onBus(subject, options{Voters: 3 + 2*absent}), 40*ms, func(s *Sim) {
				s.Net.SetSilentEnds(true)
				for _, n := range s.Followers()[:absent] {
					n.Crash()
				}
				s.Incumbent.Stop()
				s.Incumbent.Crash() // the process ends as soon as raft has shut down
			})
		})
	}
}
