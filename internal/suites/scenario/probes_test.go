package scenario

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func TestAFirewallThatRejectsProbesCostsOneElection(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		voters      int
		rtt, reject time.Duration // reject is how long the refusal takes
		least, most time.Duration // of the pauses
	}{
		"pauses of 18 ms": {3, ms, 0, 18 * ms, 18*ms + 1},
		"at the far end":  {3, ms, ms, 18 * ms, 18*ms + 1},
		"five voters":     {5, ms, ms, 15 * ms, 25 * ms},
		"a longer path":   {3, 10 * ms, 0, 15 * ms, 35 * ms},
		"pauses up to Et": {3, ms, 0, 10 * ms, 36 * ms},
	} {
		t.Run(name, func(t *testing.T) {
			harness.QuickOnlyIf(t, name == "pauses of 18 ms")
			t.Parallel()
			harness.Trials(t, 3, options{Voters: tc.voters, RTT: tc.rtt, Plugin: func(_ *node, cfg *dynatune.Config) {
				cfg.Dial = func(context.Context, string, string) (net.Conn, error) {
					time.Sleep(tc.reject)
					return nil, syscall.ECONNREFUSED
				}
			}}, func(s *Sim) {
				if s.Rand.IntN(2) == 0 {
					s.Steady()
				}
				before := len(s.Elections())
				for range 20 {
					s.Pause(s.Between(tc.least, tc.most), s.Leader())
					time.Sleep(s.Between(500*ms, 600*ms))
				}
				// The waking leader's entries can spoil the first attempt, so terms are not counted.
				if elections := len(s.Elections()) - before; elections > 1 {
					s.Errorf("twenty pauses cost %d elections", elections)
				}
			})
		})
	}
}

// slowNames is a directory in which each look-up takes time.
type slowNames struct {
	*directory
	delay time.Duration
}

func (d slowNames) ServerAddr(id raft.ServerID) (raft.ServerAddress, error) {
	time.Sleep(d.delay)
	return d.directory.ServerAddr(id)
}

// lookUp does what a dialer does with an address: nothing unless the host is a name.
func (d slowNames) lookUp(addr string) (string, error) {
	name, isName := strings.CutSuffix(addr, fmt.Sprint(".test:", simcluster.Port))
	if !isName {
		return addr, nil
	}
	found, err := d.ServerAddr(raft.ServerID(name))
	return string(found), err
}

// namedStreams is a stream layer that dials names.
type namedStreams struct {
	raft.StreamLayer
	names slowNames
}

func (n namedStreams) Dial(name raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	addr, err := n.names.lookUp(string(name))
	if err != nil {
		return nil, err
	}
	return n.StreamLayer.Dial(raft.ServerAddress(addr), timeout)
}

// inDNS gives each server a name, which every dial looks up.
func inDNS(names slowNames) options {
	return options{
		Prepare: func(n *node) {
			names.set(n.ID, n.Addr)
			n.Addr = raft.ServerAddress(fmt.Sprint(n.ID, ".test:", simcluster.Port))
		},
		Network: func(_ *node, cfg *raft.NetworkTransportConfig) { cfg.Stream = namedStreams{cfg.Stream, names} },
		Plugin: func(n *node, cfg *dynatune.Config) {
			cfg.PauseTolerance = 450 * ms
			cfg.Resolve = func(_ context.Context, _ raft.ServerID, name raft.ServerAddress) (net.Addr, error) {
				addr, err := names.lookUp(string(name))
				if err != nil {
					return nil, err
				}
				return net.UDPAddrFromAddrPort(netip.MustParseAddrPort(addr)), nil
			}
			cfg.Dial = func(ctx context.Context, network, name string) (net.Conn, error) {
				addr, err := names.lookUp(name)
				if err != nil {
					return nil, err
				}
				return n.Host.DialContext(ctx, network, addr)
			}
		},
	}
}

// inProvider has each server's address come from a ServerAddressProvider.
func inProvider(names slowNames) options {
	return options{
		Prepare: func(n *node) { names.set(n.ID, n.Addr) },
		Network: func(_ *node, cfg *raft.NetworkTransportConfig) { cfg.ServerAddressProvider = names },
		Plugin:  func(_ *node, cfg *dynatune.Config) { cfg.PauseTolerance = 450 * ms },
	}
}

func TestAProbeWaitsForNoLookUp(t *testing.T) {
	t.Parallel()
	wantPromptProbes := func(s *Sim) {
		s.Helper()
		s.Steady()
		s.Pause(200*ms, s.Incumbent)
		time.Sleep(time.Second)
		s.WantNoElection()
		replaceLeader(s, crash)
		if causes := s.Leader().Transport().Status().Counters.Causes; causes.Refused == 0 {
			s.Errorf("a crash is counted as %+v", causes)
		}
	}
	for where, setUp := range map[string]func(slowNames) options{"DNS": inDNS, "provider": inProvider} {
		for name, tc := range map[string]struct {
			delay  time.Duration
			before func(*Sim, slowNames)
		}{
			"30 ms": {30 * ms, func(*Sim, slowNames) {}},
			"50 ms": {50 * ms, func(*Sim, slowNames) {}},
			"on the carrier": {30 * ms, func(s *Sim, _ slowNames) {
				for _, n := range s.Nodes {
					s.Net.Isolate(n.Host, simnet.UDP)
				}
				time.Sleep(10 * time.Second)
				s.Resettle()
			}},
			"the name has moved": {30 * ms, func(s *Sim, names slowNames) {
				moved := s.Follower()
				name := moved.Addr
				moved.Stop()
				moved.Move("10.0.1.1") // its old host now refuses
				names.set(moved.ID, moved.Addr)
				moved.Start()
				time.Sleep(15 * time.Second)
				s.Must(s.Incumbent.Raft().LeadershipTransferToServer(moved.ID, name).Error())
				s.Resettle()
			}},
		} {
			t.Run(where+"/"+name, func(t *testing.T) {
				harness.QuickOnlyIf(t, name == "30 ms")
				t.Parallel()
				names := slowNames{&directory{addrs: map[raft.ServerID]raft.ServerAddress{}}, tc.delay}
				harness.Trials(t, 2, setUp(names), func(s *Sim) {
					tc.before(s, names)
					wantPromptProbes(s)
				})
			})
		}
	}
}
