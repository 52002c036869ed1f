package dynatune_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/simnet"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

func warnings(n *node) []string {
	return slices.DeleteFunc(n.Log(), func(line string) bool { return strings.HasPrefix(line, "[INFO]") })
}

// wantFallback checks that exactly the given peers are off UDP and warned of,
// and that they return once the network heals.
func (s *sim) wantFallback(peers ...*node) {
	s.Helper()
	time.Sleep(20 * time.Second)
	s.wantNoElection()
	s.must(s.leader.Write("k", "v", time.Second))
	lines := warnings(s.leader)
	for _, peer := range peers {
		named := func(line string) bool {
			return strings.Contains(line, "peer="+string(peer.ID)) && strings.Contains(line, string(peer.Addr))
		}
		if got := view(s.leader, peer); got.Path != dynatune.PathInner || !slices.ContainsFunc(lines, named) {
			s.Errorf("%s: %+v; warnings: %q", peer.ID, got, lines)
		}
	}
	if status := s.leader.Transport().Status(); len(lines) != len(peers) || status.Counters.Fallbacks != uint64(len(peers)) {
		s.Errorf("want %d warnings and fallbacks, got %q and %+v", len(peers), lines, status.Counters)
	}
	s.Net.HealAll()
	time.Sleep(5 * time.Second)
	s.wantNoElection()
	for _, n := range s.Nodes {
		if status := n.Transport().Status(); !status.Armed {
			s.Errorf("%s is not armed after healing: %s", n.ID, status.Reason)
		}
	}
	for _, peer := range peers {
		if got := view(peer, s.leader); got.Timeout > 2*max(got.RTT, 50*ms) {
			s.Errorf("%s takes the block for a stall: %+v", peer.ID, got)
		}
	}
}

func TestFault05UDPBlocked(t *testing.T) {
	t.Parallel()
	t.Run("from the start", func(t *testing.T) {
		boot(t, options{}, func(s *sim) {
			for _, n := range s.Nodes {
				s.Net.Isolate(n.Host, simnet.UDP)
			}
			s.settle()
			s.wantFallback(s.Followers()...)
		})
	})
	for name, rule := range map[string]tuning.Config{"default": {}, "jitter only": tuning.JitterOnly()} {
		for _, rtt := range []time.Duration{ms, 25 * ms, 55 * ms, 100 * ms, 300 * ms} {
			t.Run(fmt.Sprintf("on the leader/%s/%v", name, rtt), func(t *testing.T) {
				t.Parallel()
				trials(t, 4, options{RTT: rtt, Plugin: func(_ *node, cfg *dynatune.Config) { cfg.Tuning = rule }}, func(s *sim) {
					if s.rand.IntN(2) == 0 {
						s.steady()
					}
					s.Net.Isolate(s.leader.Host, simnet.UDP)
					s.wantFallback(s.Followers()...)
				})
			})
		}
	}
	t.Run("one way for one peer", func(t *testing.T) {
		trials(t, 6, options{}, func(s *sim) {
			s.steady()
			peer := s.follower()
			ends := []*node{s.leader, peer}
			s.rand.Shuffle(2, func(i, j int) { ends[i], ends[j] = ends[j], ends[i] })
			s.Net.Cut(ends[0].Host, ends[1].Host, simnet.UDP)
			s.wantFallback(peer)
		})
	})
}

func TestFault06LeaderTCPBlocked(t *testing.T) {
	t.Parallel()
	for _, opts := range []options{{}, {Voters: 5, RTT: 100 * ms}} {
		plugin, _ := versus(t, 10, opts, func(s *sim) time.Duration {
			if s.rand.IntN(2) == 0 {
				s.steady()
			}
			s.Net.Isolate(s.leader.Host, simnet.TCP)
			_, took := s.successor()
			return took
		})
		if plugin.max() > 4*time.Second {
			t.Errorf("a new leader took up to %v, want at most 4 s", plugin.max())
		}
	}
	t.Run("loss is not a block", func(t *testing.T) {
		trials(t, 2, options{}, func(s *sim) {
			s.steady()
			for _, loss := range []float64{0.05, 0.15, 0.25} {
				s.Net.SetLinks(simnet.Link{Delay: ms / 2, Loss: loss})
				time.Sleep(20 * time.Second)
			}
			s.wantNoElection()
		})
	})
}

func TestFault07LeaderCutOneWay(t *testing.T) {
	t.Parallel()
	for name, proto := range map[string]simnet.Proto{"UDP": simnet.UDP, "TCP": simnet.TCP, "both": simnet.Both} {
		for _, inbound := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s/inbound=%v", name, inbound), func(t *testing.T) {
				t.Parallel()
				plugin, stock := versus(t, 10, options{}, func(s *sim) time.Duration {
					s.steady()
					for _, f := range s.Followers() {
						if inbound {
							s.Net.Cut(f.Host, s.leader.Host, proto)
						} else {
							s.Net.Cut(s.leader.Host, f.Host, proto)
						}
					}
					took := s.outage()
					if proto == simnet.UDP {
						for range 300 {
							time.Sleep(10 * ms)
							took = max(took, s.outage())
						}
						s.wantNoElection()
					}
					return took
				})
				if plugin.max() > stock.mean() {
					t.Errorf("writes were down for up to %v; with stock for %v on average", plugin.max(), stock.mean())
				}
			})
		}
	}
}

func TestFault08OneLinkFlaps(t *testing.T) {
	t.Parallel()
	for _, opts := range []options{{}, {Voters: 5, RTT: 60 * ms}} {
		trials(t, 4, opts, func(s *sim) {
			s.steady()
			f := s.follower()
			for _, longest := range []time.Duration{10 * time.Second, 100 * ms, 300 * ms, time.Second, 100 * ms, 3 * time.Second, 60 * ms} {
				s.sever(s.leader, f)
				time.Sleep(s.between(longest/2, longest))
				s.Net.HealAll()
				time.Sleep(s.between(0, time.Second))
			}
			time.Sleep(5 * time.Second)
			s.wantNoElection()
		})
	}
}

// directory is a name service, for both sockets.
type directory struct {
	mu    sync.Mutex
	addrs map[raft.ServerID]raft.ServerAddress
}

func (d *directory) set(id raft.ServerID, addr raft.ServerAddress) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.addrs[id] = addr
}

func (d *directory) ServerAddr(id raft.ServerID) (raft.ServerAddress, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if addr := d.addrs[id]; addr != "" {
		return addr, nil
	}
	return "", errors.New("no such host")
}

func TestFault14FollowerReturnsElsewhere(t *testing.T) {
	t.Parallel()
	for seed := range uint64(4) {
		if quick() && seed > 0 {
			break
		}
		names := &directory{addrs: map[raft.ServerID]raft.ServerAddress{}}
		resolve := func(ctx context.Context, id raft.ServerID, _ raft.ServerAddress) (net.Addr, error) {
			addr, err := names.ServerAddr(id)
			if err != nil {
				select { // a look-up that fails is slow
				case <-time.After(5 * time.Second):
				case <-ctx.Done():
				}
				return nil, err
			}
			return net.UDPAddrFromAddrPort(netip.MustParseAddrPort(string(addr))), nil
		}
		simulate(t, options{
			Seed:    seed,
			Prepare: func(n *node) { names.set(n.ID, n.Addr) },
			Plugin:  func(_ *node, cfg *dynatune.Config) { cfg.Resolve = resolve },
			// The pool is keyed by name, so it keeps its dead connections.
			Network: func(_ *node, cfg *raft.NetworkTransportConfig) { cfg.Stream = byName{cfg.Stream, names} },
		}, func(s *sim) {
			s.steady()
			f := s.follower()
			other := s.Without(s.leader, f)[0]
			f.Crash()
			names.set(f.ID, "")
			time.Sleep(30 * time.Second)
			if got := view(other, s.leader); got.Timeout != 50*ms || other.Transport().Status().Counters.Suspicions > 0 {
				s.Errorf("the look-up disturbed another peer: %+v", got)
			}
			if seed%2 == 0 {
				f.Stop()
				f.Move("10.0.1.1")
			}
			f.Restart()
			names.set(f.ID, f.Addr)
			s.eventually(30*time.Second, "it has caught up", func() bool { return f.Raft().LastIndex()+2 > s.leader.Raft().LastIndex() })
			time.Sleep(8 * time.Second)
			s.wantNoElection()
			s.wantFailoverWithin(60 * ms)
		})
	}
}

// byName treats a node's first address as its name.
type byName struct {
	raft.StreamLayer
	names *directory
}

func (b byName) Dial(name raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	index := netip.MustParseAddrPort(string(name)).Addr().As4()[3] - 1
	addr, err := b.names.ServerAddr(raft.ServerID(fmt.Sprintf("n%02d", index)))
	if err != nil {
		return nil, err
	}
	return b.StreamLayer.Dial(addr, timeout)
}

func TestFault15AddressesChange(t *testing.T) {
	t.Parallel()
	wantUDP := func(s *sim) {
		time.Sleep(5 * time.Second)
		s.wantNoElection()
		for _, f := range s.Followers() {
			if got := view(s.leader, f); got.Path != dynatune.PathUDP || got.Loss != 0 {
				s.Errorf("%s: %+v", f.ID, got)
			}
		}
		s.wantFailoverWithin(60 * ms)
	}
	t.Run("NAT changes source ports", func(t *testing.T) {
		simulate(t, options{}, func(s *sim) {
			for port := 40000; port < 40003; port++ {
				for _, n := range s.Nodes {
					n.Host.SetNAT(port)
				}
				time.Sleep(time.Second)
			}
			wantUDP(s)
		})
	})
	t.Run("answers come from a second address", func(t *testing.T) {
		simulate(t, options{}, func(s *sim) {
			leader := s.leader.Socket()
			s.Net.Tap(func(d simnet.Datagram) bool {
				if d.To != leader {
					return true
				}
				d.From = netip.MustParseAddrPort("10.9.9.9:1")
				s.Net.Inject(d)
				return false
			})
			wantUDP(s)
		})
	})
	t.Run("IPv6", func(t *testing.T) {
		simulate(t, options{Prepare: func(n *node) { n.Move(fmt.Sprintf("fd00::%d", n.Index+1)) }}, wantUDP)
	})
	t.Run("an address that cannot work", func(t *testing.T) {
		// TCP reaches the IPv6 node, but a socket bound to IPv4 cannot.
		simulate(t, options{}, func(s *sim) {
			joiner := s.Add()
			joiner.Move("fd00::9")
			joiner.Start()
			s.must(s.leader.Raft().AddNonvoter(joiner.ID, joiner.Addr, 0, 0).Error())
			time.Sleep(10 * time.Second)
			if lines := warnings(s.leader); len(lines) != 1 || !strings.Contains(lines[0], "same IP family") {
				s.Errorf("warnings: %q", lines)
			}
		})
	})
}

// record returns a function that gives the datagrams sent since.
func (s *sim) record() func() []simnet.Datagram {
	var mu sync.Mutex
	var seen []simnet.Datagram
	s.Net.Tap(func(d simnet.Datagram) bool {
		mu.Lock()
		defer mu.Unlock()
		seen = append(seen, d)
		return true
	})
	return func() []simnet.Datagram {
		s.Net.Tap(nil)
		time.Sleep(ms) // until they have arrived
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(seen)
	}
}

func (s *sim) dropped() (total uint64) {
	for _, n := range s.Nodes {
		total += n.Transport().Status().Counters.Dropped
	}
	return total
}

func TestFault16BadDatagrams(t *testing.T) {
	t.Parallel()
	var foreign []simnet.Datagram // of a cluster with the same names and another key
	otherKey := func(_ *node, cfg *dynatune.Config) { cfg.Keys = [][]byte{[]byte("the key of another cluster")} }
	var past []simnet.Datagram // of an earlier run with the same key
	for into, opts := range map[*[]simnet.Datagram]options{&foreign: {Plugin: otherKey}, &past: {}} {
		simulate(t, opts, func(s *sim) {
			stop := s.record()
			time.Sleep(time.Second)
			*into = stop()
		})
	}

	for name, spoil := range map[string]func(*sim, int, *simnet.Datagram){
		"truncated": func(s *sim, _ int, d *simnet.Datagram) { d.Data = d.Data[:s.rand.IntN(len(d.Data))] },
		"flipped":   func(s *sim, _ int, d *simnet.Datagram) { d.Data[s.rand.IntN(len(d.Data))] ^= 1 << s.rand.IntN(8) },
		"padded":    func(s *sim, _ int, d *simnet.Datagram) { d.Data = append(d.Data, make([]byte, 1+s.rand.IntN(2000))...) },
		"reflected": func(_ *sim, _ int, d *simnet.Datagram) { d.From, d.To = d.To, d.From },
		"replayed":  func(*sim, int, *simnet.Datagram) {},
		"for another node": func(s *sim, _ int, d *simnet.Datagram) {
			d.To = s.Nodes[slices.IndexFunc(s.Nodes, func(n *node) bool { return n.Socket() != d.From && n.Socket() != d.To })].Socket()
		},
		"signed with another key": func(_ *sim, i int, d *simnet.Datagram) { *d = foreign[i%len(foreign)] },
		"from an earlier run":     func(_ *sim, i int, d *simnet.Datagram) { *d = past[i%len(past)] },
	} {
		t.Run(name, func(t *testing.T) {
			trials(t, 3, options{}, func(s *sim) {
				s.busy()
				stop := s.record()
				time.Sleep(time.Second)
				recorded := stop()
				inject := func(i int) {
					d := recorded[i%len(recorded)]
					d.Data = slices.Clone(d.Data)
					spoil(s, i, &d)
					s.Net.Inject(d)
				}
				f := s.follower()
				before, tuned := s.dropped(), view(f, s.leader)
				const count = 1000
				for i := range count {
					inject(i)
					time.Sleep(ms)
				}
				// A datagram of an earlier run earns a welcome, which is dropped too.
				if got := s.dropped() - before; got < count || got > count && name != "from an earlier run" {
					s.Errorf("%d of %d were counted as dropped", got, count)
				}
				s.wantNoElection()
				if got := view(f, s.leader); got != tuned {
					s.Errorf("tuning moved from %+v to %+v", tuned, got)
				}
				for _, n := range s.Nodes {
					if len(n.Log()) > 0 {
						s.Errorf("%s logged %q", n.ID, n.Log())
					}
				}
				s.Go(ms, inject)
				s.wantFailoverWithin(60 * ms)
			})
		})
	}
}

func TestFault18NetworkWorsens(t *testing.T) {
	t.Parallel()
	needsFullRun(t)
	for name, worsen := range map[string]func(*sim){
		"RTT steps from 1 to 200 ms": func(s *sim) { s.SetRTT(200 * ms) },
		"jitter of 15 ms on 10 ms":   func(s *sim) { s.Net.SetLinks(simnet.Link{Delay: 10 * ms, Jitter: 15 * ms}) },
		"loss in bursts":             func(s *sim) { s.Net.SetLinks(simnet.Link{Delay: ms / 2, Loss: 0.05, Burst: 4}) },
		"reordering and duplicates":  func(s *sim) { s.Net.SetLinks(simnet.Link{Delay: ms / 2, Reorder: 0.1, Duplicate: 0.1}) },
	} {
		for rule, cfg := range map[string]tuning.Config{"default": {}, "jitter only": tuning.JitterOnly()} {
			t.Run(name+"/"+rule, func(t *testing.T) {
				t.Parallel()
				opts := options{Plugin: func(_ *node, c *dynatune.Config) { c.Tuning = cfg }}
				elections := func(stock bool) (count uint64) {
					opts.Stock = stock
					trials(t, 3, opts, func(s *sim) {
						s.steady()
						worsen(s)
						time.Sleep(30 * time.Second)
						count += s.Term() - s.term
					})
					return count
				}
				if plugin, stock := elections(false), elections(true); plugin > 0 {
					t.Errorf("%d elections; stock had %d", plugin, stock)
				}
			})
		}
	}
}
