package heartbeat

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

func TestEachPeerHasItsOwnPace(t *testing.T) {
	led(t, 3, nil, func(g *group) {
		g.net.SetLink(g.hosts[0], g.hosts[2], simnet.Link{Delay: 199 * ms})
		time.Sleep(15 * time.Second)
		for i, want := range map[int]struct{ rtt, et, h time.Duration }{1: {2 * ms, 50 * ms, 12500 * time.Microsecond}, 2: {200 * ms, 200 * ms, 50 * ms}} {
			p := g.nodes[i].Status().Params
			if p.RTT != want.rtt || p.Timeout != want.et || p.Interval != want.h || g.nodes[0].Status().Peers[i-1].Params != p {
				t.Errorf("n%d has %+v, and the leader %+v", i, p, g.nodes[0].Status().Peers[i-1].Params)
			}
			before := g.hosts[i].Traffic().DatagramsReceived
			time.Sleep(10 * time.Second)
			got, due := g.hosts[i].Traffic().DatagramsReceived-before, uint64(10*time.Second/want.h)
			if got < due || got > due*8/7+50 {
				t.Errorf("n%d got %d datagrams, want about %d", i, got, due)
			}
		}
	})
}

func TestSuspicionIsSharedAndWithdrawn(t *testing.T) {
	testify := func(i int, cfg *Config) { cfg.Testimony = func() []byte { return []byte{byte(i)} } }
	led(t, 3, testify, func(g *group) {
		g.net.Isolate(g.hosts[0], simnet.UDP)
		time.Sleep(37 * ms)
		g.wantSuspected(false, 1, 2)
		time.Sleep(16 * ms)
		g.wantSuspected(true, 1, 2)
		if r := g.nodes[1].Suspicion().Reports; len(r) != 1 || r[0].From != "n2" || r[0].Rank != 1 || string(r[0].Payload) != "\x02" {
			t.Errorf("reports: %+v", r)
		}
		g.net.HealAll()
		time.Sleep(16 * ms)
		g.wantSuspected(false, 1, 2)
		if r := g.nodes[1].Suspicion().Reports; len(r) != 0 {
			t.Errorf("reports: %+v", r)
		}
	})
}

func TestCloseHandsOver(t *testing.T) {
	led(t, 3, nil, func(g *group) {
		g.must(g.nodes[0].Close())
		time.Sleep(2 * ms)
		g.wantSuspected(true, 1, 2)
		began := time.Now()
		g.must(g.nodes[1].AwaitElection(g.Context(), 2, false))
		if waited := time.Since(began); waited > 0 {
			t.Errorf("a promise to the departed leader held for %v", waited)
		}
	})
}

func TestVoteWaitsUntilTheLeaseHasEnded(t *testing.T) {
	led(t, 3, nil, func(g *group) {
		vote := Vote{Candidate: "n2", Term: 2}
		ctx, cancel := context.WithTimeout(g.Context(), 3*time.Second)
		defer cancel()
		if _, _, err := g.nodes[1].AwaitVote(ctx, vote); !errors.Is(err, context.DeadlineExceeded) || !g.nodes[0].HasLease(1) {
			t.Fatalf("under a live leader: %v", err)
		}
		g.net.Isolate(g.hosts[0], simnet.UDP)
		began := time.Now()
		lost, done, err := g.nodes[1].AwaitVote(g.Context(), vote)
		g.must(err)
		done(2)
		if waited := time.Since(began); !lost || waited > 54*ms || g.nodes[0].HasLease(1) {
			t.Errorf("after %v: lost %v, lease %v", waited, lost, g.nodes[0].HasLease(1))
		}
	})
}

func TestKeyRotationLosesNothing(t *testing.T) {
	next := []byte("the next key, also secret")
	led(t, 3, nil, func(g *group) {
		for _, keys := range [][][]byte{{testKey, next}, {next, testKey}, {next}} {
			for _, n := range g.nodes {
				g.must(n.SetKeys(keys))
				time.Sleep(time.Second)
			}
		}
		if g.nodes[1].SetKeys([][]byte{[]byte("short")}) == nil {
			t.Error("a short key was taken")
		}
		time.Sleep(time.Second)
		for _, n := range g.nodes {
			if s := n.Status(); s.Drops.Total() > 0 || s.Suspicions > 0 {
				t.Errorf("%+v", s)
			}
		}
		g.must(g.nodes[0].SetKeys([][]byte{testKey}))
		time.Sleep(time.Second)
		g.wantSuspected(true, 1, 2)
	})
}

func TestReplayAtARestartedNodeIsNoSignOfLife(t *testing.T) {
	led(t, 2, nil, func(g *group) {
		stop := g.net.Record()
		time.Sleep(2 * time.Second)
		recorded := stop()
		g.hosts[0].Crash()
		g.must(g.nodes[1].Close())
		g.start(1)
		for _, d := range recorded {
			g.net.Inject(d)
		}
		time.Sleep(ms)
		if s := g.nodes[1].Status(); s.Leader != "" || s.Term != 0 || s.Drops.Replayed < 100 {
			t.Errorf("%+v", s)
		}
	})
}

func TestAbsurdValuesFromAPeerStayInBounds(t *testing.T) {
	for _, absurd := range []time.Duration{1, time.Hour, math.MaxInt64} {
		led(t, 3, nil, func(g *group) {
			// The liar's every datagram is rewritten, and signed with the right key.
			lie := func(liar *Node) {
				g.net.Tap(func(d simnet.Datagram) bool {
					m, err := wire.Parse(d.Data[:len(d.Data)-wire.MACSize])
					if err != nil || string(m.From) != liar.cfg.ID {
						return true
					}
					m.RTT, m.Interval, m.Promise, m.Timeout, m.Deviation, m.Reach, m.TTL = absurd, absurd, absurd, absurd, absurd, absurd, absurd
					m.Loss, m.K, m.Rank, m.Live = uint64(absurd), uint64(absurd), uint64(absurd), uint64(absurd)
					d.Data = liar.keys.Seal(m.AppendTo(nil), 0, fmt.Sprint("n", d.To.Addr().As4()[3]-1))
					g.net.Inject(d)
					return false
				})
			}
			for _, liar := range g.nodes[:2] {
				lie(liar)
				before := g.hosts[0].Traffic().DatagramsSent
				for range 100 {
					time.Sleep(100 * ms)
					g.wantBounds()
				}
				// Two peers at the fastest pace that the settings allow, and hellos.
				if sent, most := g.hosts[0].Traffic().DatagramsSent-before, uint64(2*2000*8/7+50); sent > most {
					t.Errorf("the leader sent %d datagrams in 10 s, want at most %d", sent, most)
				}
				if drops := g.nodes[2].Status().Drops; drops.Unauthentic > 0 {
					t.Fatalf("the lies were not heard: %+v", drops)
				}
			}
		})
	}
}

func TestRemovedPeersAndGuestsLeaveNothing(t *testing.T) {
	led(t, 3, nil, func(g *group) {
		leader := g.nodes[0]
		for _, n := range g.nodes {
			g.must(n.SetPeers(g.peers[:2]))
		}
		for i := range 2 * MaxPeers {
			m := wire.Message{Kind: wire.Hello, From: fmt.Append(nil, "guest", i), Session: 1, Seq: 1}
			leader.receive(leader.keys.Seal(m.AppendTo(nil), 0, "n0"), endpoint{})
		}
		if drops := leader.Status().Drops; drops.Overflow != MaxPeers+1 {
			t.Errorf("%+v", drops)
		}
		time.Sleep(guestLifetime + 2*time.Second)
		before := g.hosts[2].Traffic().DatagramsReceived
		time.Sleep(5 * time.Second)
		if got := g.hosts[2].Traffic().DatagramsReceived - before; got > 0 {
			t.Errorf("the removed peer still got %d datagrams", got)
		}
		leader.mu.Lock()
		defer leader.mu.Unlock()
		if len(leader.links) != 1 || len(leader.lead.line) != 1 {
			t.Errorf("%d links and %d successors are left", len(leader.links), len(leader.lead.line))
		}
	})
}

func TestInputBeyondTheLimitsIsRefused(t *testing.T) {
	led(t, 1, nil, func(g *group) {
		crowd := make([]Peer, MaxPeers+1)
		for i := range crowd {
			crowd[i].ID = fmt.Sprint(i)
		}
		for want, peers := range map[string][]Peer{
			"at most 256": crowd, "has 256 bytes": {{ID: strings.Repeat("x", 256)}}, "has 0 bytes": {{}}, `ID "a"`: {{ID: "a"}, {ID: "a"}},
		} {
			if err := g.nodes[0].SetPeers(peers); !errors.Is(err, ErrConfig) || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want an error with %q", err, want)
			}
			if g.nodes[0].HasLease(1) {
				t.Errorf("%s: a node without peers has the lease", want)
			}
		}
	})
}

func TestResolverFindsAUsableAddressOrSaysWhyNot(t *testing.T) {
	v4, v6, wildcard := &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}, &net.UDPAddr{IP: net.IPv6loopback}, &net.UDPAddr{IP: net.IPv6unspecified}
	for _, tc := range []struct {
		local      net.Addr
		addr, want string
	}{
		{v4, "127.0.0.2:8300", "127.0.0.2:8300"},
		{v4, "localhost:8300", "127.0.0.1:8300"},
		{v4, "[::ffff:127.0.0.2]:8300", "127.0.0.2:8300"},
		{v6, "[fe80::1%eth0]:8300", "[fe80::1%eth0]:8300"},
		{wildcard, "127.0.0.2:8300", "127.0.0.2:8300"},
		{wildcard, "[::1]:8300", "[::1]:8300"},
		{v4, "[::1]:8300", "same IP family"},
		{v4, "0.0.0.0:8300", "advertise a specific address"},
		{v4, "127.0.0.1:0", "no port between"},
		{v4, "node-1", "missing port"},
	} {
		addr, err := NewResolver(tc.local)(t.Context(), Peer{ID: "p", Addr: tc.addr})
		if err == nil && addr.String() != tc.want || err != nil && !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%s from %v: got %v, %v; want %q", tc.addr, tc.local, addr, err, tc.want)
		}
	}
}

func TestAPauseIsNotARoundTrip(t *testing.T) {
	var late atomic.Bool
	var follower atomic.Pointer[Node]
	// Like a host with a new term to store, it answers one old heartbeat and
	// misses those behind it.
	slow := func(_ int, cfg *Config) {
		cfg.OnBeat = func(b Beat) {
			if late.CompareAndSwap(true, false) {
				time.Sleep(700 * ms)
				defer time.Sleep(15 * ms)
			}
			if n := follower.Load(); n != nil {
				n.Answer(b, b.Term)
			}
		}
	}
	led(t, 2, slow, func(g *group) {
		follower.Store(g.nodes[1])
		time.Sleep(3 * time.Second)
		late.Store(true)
		time.Sleep(time.Second)
		if p := g.nodes[1].Status().Params; p.RTT != 2*ms {
			t.Errorf("%+v", p)
		}
	})
}

func TestArmedMeansThatNoOldPromiseIsInTheWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, nil)
		g.nodes[0].Lead(1, nil)
		for !g.nodes[0].Status().Peers[0].Armed {
			time.Sleep(ms)
		}
		began := time.Now()
		g.must(g.nodes[1].AwaitElection(g.Context(), 2, false))
		if waited := time.Since(began); waited > 52*ms {
			t.Errorf("a promise held for %v", waited)
		}
	})
}

// If one Close waited for the other on a mutex, virtual time would stand still.
func TestTwoClosesWaitTogetherForAStuckResolver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stuck := make(chan struct{})
		defer close(stuck)
		g := newGroup(t, 2, func(_ int, cfg *Config) {
			cfg.Resolve = func(context.Context, Peer) (net.Addr, error) { <-stuck; return nil, ErrClosed }
		})
		time.Sleep(ms)
		began := time.Now()
		go g.nodes[0].Close()
		synctest.Wait()
		g.must(g.nodes[0].Close())
		if waited := time.Since(began); waited != 100*ms {
			t.Errorf("the second Close returned after %v", waited)
		}
	})
}
