package scenario

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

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

func TestFollowerThatReturnsElsewhereCausesNoElection(t *testing.T) {
	harness.NeedsFullRun(t)
	t.Parallel()
	for seed := range uint64(4) {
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
		harness.Simulate(t, options{
			Seed:    seed,
			Prepare: func(n *node) { names.set(n.ID, n.Addr) },
			Plugin:  func(_ *node, cfg *dynatune.Config) { cfg.Resolve = resolve },
			// The pool is keyed by name, so it keeps its dead connections.
			Network: func(_ *node, cfg *raft.NetworkTransportConfig) { cfg.Stream = byName{cfg.Stream, names} },
		}, func(s *Sim) {
			s.Steady()
			f := s.Follower()
			other := s.Without(s.Incumbent, f)[0]
			f.Crash()
			names.set(f.ID, "")
			time.Sleep(30 * time.Second)
			if got := harness.View(other, s.Incumbent); got.Timeout != 50*ms || other.Transport().Status().Counters.Suspicions > 0 {
				s.Errorf("the look-up disturbed another peer: %+v", got)
			}
			if seed%2 == 0 {
				f.Stop()
				f.Move("10.0.1.1")
			}
			f.Restart()
			names.set(f.ID, f.Addr)
			s.Eventually(30*time.Second, "it has caught up", func() bool { return f.Raft().LastIndex()+2 > s.Incumbent.Raft().LastIndex() })
			time.Sleep(8 * time.Second)
			s.WantNoElection()
			s.WantFailoverWithin(60 * ms)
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

func TestUDPFollowsNATSecondAddressesAndIPv6(t *testing.T) {
	t.Parallel()
	wantUDP := func(s *Sim) {
		time.Sleep(5 * time.Second)
		s.WantNoElection()
		for _, f := range s.Followers() {
			if got := harness.View(s.Incumbent, f); got.Path != dynatune.PathUDP || got.Loss != 0 {
				s.Errorf("%s: %+v", f.ID, got)
			}
		}
		s.WantFailoverWithin(60 * ms)
	}
	t.Run("NAT changes source ports", func(t *testing.T) {
		harness.Simulate(t, options{}, func(s *Sim) {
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
		harness.Simulate(t, options{}, func(s *Sim) {
			leader := s.Incumbent.Socket()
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
		harness.Simulate(t, options{Prepare: func(n *node) { n.Move(fmt.Sprintf("fd00::%d", n.Index+1)) }}, wantUDP)
	})
	t.Run("an address that cannot work", func(t *testing.T) {
		// TCP reaches the IPv6 node, but a socket bound to IPv4 cannot.
		harness.Simulate(t, options{}, func(s *Sim) {
			joiner := s.Add()
			joiner.Move("fd00::9")
			joiner.Start()
			s.Must(s.Incumbent.Raft().AddNonvoter(joiner.ID, joiner.Addr, 0, 0).Error())
			time.Sleep(10 * time.Second)
			if lines := harness.Warnings(s.Incumbent); len(lines) != 1 || !strings.Contains(lines[0], "same IP family") {
				s.Errorf("warnings: %q", lines)
			}
		})
	})
}

func TestWritesResumeAfterAnyShuffleOfAddresses(t *testing.T) {
	for name, c := range map[string]struct {
		opts       options
		followers  int
		withLeader bool
		limit      time.Duration
	}{
		"two followers":              {options{}, 2, false, 700 * ms},
		"two followers, agreed keys": {options{Plugin: keyless}, 2, false, 700 * ms},
		"four followers of five":     {options{Voters: 5, Plugin: keyless}, 4, false, 700 * ms},
		"a follower and the leader":  {options{}, 1, true, 2500 * ms},
		"all three":                  {options{Plugin: keyless}, 2, true, 2500 * ms},
		"all five":                   {options{Voters: 5}, 4, true, 2500 * ms},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var outages harness.Durations
			harness.Trials(t, 10, c.opts, func(s *Sim) {
				s.Steady()
				moved := s.Followers()[:c.followers]
				if c.withLeader {
					moved = append(moved, s.Incumbent)
				}
				s.Rand.Shuffle(len(moved), func(i, j int) { moved[i], moved[j] = moved[j], moved[i] })
				s.Reseat(moved...)
				outages = append(outages, s.Outage())

				time.Sleep(3 * time.Second)
				s.Resettle()
				s.WantFailoverWithin(200 * ms)
			})
			// Where the leader moves too, raft's own timers elect the next, and may split a vote.
			if t.Log(outages); outages.Mean() > c.limit || !c.withLeader && outages.Max() > c.limit {
				t.Errorf("the outages are %v, want at most %v", outages, c.limit)
			}
		})
	}
}

func linkOf(delay time.Duration) simnet.Link { return simnet.Link{Delay: delay} }

// Three followers rotate, one is removed, and the other two go back to their configured addresses.
func TestMemberIsFoundAtItsOwnAddressAfterARemoval(t *testing.T) {
	for name, stock := range map[string]bool{"stock": true, "plugin": false} {
		t.Run(name, func(t *testing.T) {
			harness.Simulate(t, options{Voters: 5, Stock: stock}, func(s *Sim) {
				s.Steady()
				moved := s.Followers()[:3]
				homes := []string{moved[1].Host.IP().String(), moved[2].Host.IP().String()}
				s.Reseat(moved...)
				time.Sleep(5 * time.Second)
				s.Resettle()
				s.Must(s.Incumbent.Raft().RemoveServer(moved[0].ID, 0, time.Second).Error())
				time.Sleep(time.Second)
				for _, n := range moved {
					n.Kill()
					n.Stop()
					n.Host.Boot()
				}
				for i, n := range moved[1:] {
					n.Move(homes[i])
					n.Start()
				}
				time.Sleep(30 * time.Second)
				s.Resettle()
				s.Must(s.Incumbent.Write("k", "v", time.Second))
				for _, n := range moved[1:] {
					awaitCaughtUp(s, n, 2*time.Minute)
				}
			})
		})
	}
}

// A voter and a non-voter swap addresses. The voter goes back to its own, and the non-voter stays down.
func TestVoterIsFoundAtItsOwnAddressAfterASwapWithANonVoter(t *testing.T) {
	for name, stock := range map[string]bool{"stock": true, "plugin": false} {
		t.Run(name, func(t *testing.T) {
			harness.Simulate(t, options{NonVoters: 1, Stock: stock, Plugin: keyless}, func(s *Sim) {
				s.Steady()
				reader := s.Nodes[3]
				voter := s.Without(s.Incumbent, reader)[0]
				home := voter.Host.IP().String()
				s.Reseat(voter, reader)
				time.Sleep(10 * time.Second)
				for _, n := range []*node{voter, reader} {
					n.Kill()
					n.Stop()
					n.Host.Boot()
				}
				s.Outage()
				s.Leader().Kill()
				voter.Move(home)
				voter.Start()
				took, ok := s.AwaitWrite(5 * time.Minute)
				if s.Log(took); !ok {
					s.Error("two voters of three run at their configured addresses, and nothing commits")
				}
			})
		})
	}
}

// Raft stores a vote under the candidate's address, and grants it again to whoever asks from there.
func TestVoteIsNotGrantedAgainToAnotherMemberAtTheSameAddress(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		voter, first, second := s.Followers()[0], s.Followers()[1], s.Incumbent
		second.Kill()
		s.Net.Isolate(voter.Host, simnet.UDP)
		s.Net.Cut(voter.Host, first.Host, simnet.Dials)
		grants := func(candidate *node) bool {
			header := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(candidate.ID), Addr: []byte(first.Addr)}
			req := raft.RequestVoteRequest{RPCHeader: header, Term: 100, LastLogTerm: 99, LeadershipTransfer: true}
			var resp raft.RequestVoteResponse
			first.Inner().CloseStreams()
			s.Must(first.Impostor().RequestVote(voter.ID, voter.Addr, &req, &resp))
			if resp.Term != req.Term {
				s.Fatalf("the voter is in term %d", resp.Term)
			}
			return resp.Granted
		}
		if !grants(first) || grants(second) || !grants(first) {
			s.Error("the vote is not the first candidate's alone")
		}
	})
}
