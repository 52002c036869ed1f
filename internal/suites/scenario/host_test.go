package scenario

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// Consul's configuration may hold stale addresses; its provider has the true ones.
func TestPeersAreFoundThroughTheAddressProvider(t *testing.T) {
	t.Parallel()
	names := &directory{addrs: map[raft.ServerID]raft.ServerAddress{}}
	harness.Simulate(t, options{
		Prepare: func(n *node) {
			names.set(n.ID, n.Addr)
			n.Addr = raft.ServerAddress(fmt.Sprintf("10.7.7.%d:1", n.Index))
		},
		Network: func(_ *node, cfg *raft.NetworkTransportConfig) { cfg.ServerAddressProvider = names },
	}, func(s *Sim) {
		f := s.Follower()
		f.Stop()
		f.Move("10.0.1.1")
		names.set(f.ID, f.Addr)
		f.Start()
		time.Sleep(25 * time.Second)
		s.WantNoElection()
		s.WantFailoverWithin(60 * ms)
	})
}

func TestCloseStreamsKeepsFailoverFast(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 3, options{Voters: 5, RTT: 100 * ms}, func(s *Sim) {
		s.Busy()
		dials := s.Heir().Host.Traffic().Dials
		for _, n := range s.Nodes {
			n.Transport().CloseStreams()
		}
		time.Sleep(3 * time.Second)
		s.WantNoElection()
		if s.Heir().Host.Traffic().Dials == dials {
			s.Error("no connection was closed")
		}
		s.WantFailoverWithin(305 * ms)
	})
}

// noPreVote hides all but the required methods.
type noPreVote struct{ raft.Transport }

func TestPreVoteIsOnExactlyIfTheInnerTransportHasIt(t *testing.T) {
	harness.NeedsFullRun(t)
	t.Parallel()
	for _, has := range []bool{true, false} {
		for _, stock := range []bool{false, true} {
			opts := options{Stock: stock}
			if !has {
				opts.Wrap = func(_ *node, inner *raft.NetworkTransport) raft.Transport { return noPreVote{inner} }
			}
			harness.Simulate(t, opts, func(s *Sim) {
				f := s.Follower()
				s.Split(f)
				time.Sleep(10 * time.Second)
				if raised := f.Raft().CurrentTerm() > s.IncumbentTerm; raised == has {
					s.Errorf("pre-vote %v, stock %v: a node that was cut off went from term %d to %d", has, stock, s.IncumbentTerm, f.Raft().CurrentTerm())
				}
				s.Net.HealAll()
				time.Sleep(25 * time.Second)
				if s.Resettle(); !stock {
					s.WantFailoverWithin(60 * ms)
				}
			})
		}
	}
}

// heartbeatNews records the leader's observations about its heartbeats.
type heartbeatNews struct {
	mu              sync.Mutex
	failed, resumed []time.Time
	lastContact     time.Time
}

func observeHeartbeats(s *Sim) *heartbeatNews {
	news := new(heartbeatNews)
	s.Incumbent.Raft().RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
		news.mu.Lock()
		defer news.mu.Unlock()
		switch o := o.Data.(type) {
		case raft.FailedHeartbeatObservation:
			news.failed, news.lastContact = append(news.failed, time.Now()), o.LastContact
		case raft.ResumedHeartbeatObservation:
			news.resumed = append(news.resumed, time.Now())
		}
		return false
	}))
	return news
}

func (h *heartbeatNews) read() (failed, resumed []time.Time, lastContact time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.failed, h.resumed, h.lastContact
}

func TestDeadPeerIsObservedNoLaterThanWithStock(t *testing.T) {
	harness.NeedsFullRun(t)
	t.Parallel()
	for name, c := range map[string]struct {
		die func(*node)
		// failsAfter is how long a heartbeat over TCP then takes to fail.
		failsAfter time.Duration
	}{"killed": {(*node).Kill, 0}, "silent": {(*node).Crash, simcluster.IOTimeout}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			plugin, stock := harness.Versus(t, 20, options{}, func(s *Sim) time.Duration {
				news, f, died := observeHeartbeats(s), s.Follower(), time.Now()
				c.die(f)
				time.Sleep(simcluster.IOTimeout + time.Second)
				f.Restart()
				s.Eventually(30*time.Second, "it is seen to resume", func() bool { _, resumed, _ := news.read(); return len(resumed) == 1 })
				failed, _, lastContact := news.read()
				if s.Plugin() && (lastContact.Sub(died) > ms || died.Sub(lastContact) > 200*ms) {
					s.Errorf("its last contact is put %v before its death", died.Sub(lastContact))
				}
				return failed[0].Sub(died)
			})
			// Raft's next heartbeat is up to 200 ms away, with or without the plugin.
			if latest := c.failsAfter + 201*ms; plugin.Max() > latest || stock.Max() > latest {
				t.Errorf("it was reported after up to %v; with stock %v; want at most %v", plugin.Max(), stock.Max(), latest)
			}
		})
	}
}

func TestLostDatagramsAreNotObserved(t *testing.T) {
	harness.NeedsFullRun(t)
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		news := observeHeartbeats(s)
		var sent atomic.Int64
		s.Net.Tap(func(simnet.Datagram) bool { return sent.Add(1)%11 != 0 })
		for range 2000 {
			time.Sleep(10 * ms)
			if age := time.Since(s.Follower().Raft().LastContact()); age > 50*ms {
				s.Fatalf("a follower's last contact is %v old", age)
			}
		}
		if failed, _, _ := news.read(); len(failed) > 0 {
			s.Errorf("%d heartbeats were reported as failed", len(failed))
		}
	})
}

func TestObserveOnlyChangesNothing(t *testing.T) {
	t.Parallel()
	observe := options{RTT: 20 * ms, Plugin: func(_ *node, cfg *dynatune.Config) { cfg.Mode = dynatune.ModeObserve }}
	harness.Trials(t, 5, observe, func(s *Sim) {
		f := s.Follower()
		if got := harness.View(s.Incumbent, f); !got.Tuned || got.RTT != 20*ms || got.Timeout != 50*ms {
			s.Errorf("it does not measure: %+v", got)
		}
		if status := f.Transport().Status(); status.Armed || status.Reason != "the mode is observe" || s.Incumbent.Transport().HasLease() {
			s.Errorf("%+v", status)
		}
		if took := s.Failover(); took < 900*ms {
			s.Errorf("failover took only %v", took)
		}
		for _, n := range s.Nodes {
			if c := n.Transport().Status().Counters; c.Reloads+c.Successions > 0 {
				s.Errorf("%s: %+v", n.ID, c)
			}
		}
	})
}

func TestModeSwitchesWhileRunning(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 2, options{RTT: 10 * ms}, func(s *Sim) {
		s.Steady()
		setAll := func(mode dynatune.Mode) {
			for _, i := range s.Rand.Perm(len(s.Nodes)) {
				s.Must(s.Nodes[i].Transport().SetMode(mode))
				time.Sleep(s.Between(0, 2*time.Second))
			}
			time.Sleep(4 * time.Second)
			s.WantNoElection()
		}
		setAll(dynatune.ModeOff)
		f := s.Follower()
		sent := f.Host.Traffic().DatagramsSent
		time.Sleep(3 * time.Second)
		if got := f.Raft().ReloadableConfig().HeartbeatTimeout; got != time.Second || f.Host.Traffic().DatagramsSent != sent {
			s.Errorf("switched off, it sends datagrams or keeps a time-out of %v", got)
		}
		for _, mode := range []dynatune.Mode{dynatune.ModeOn, dynatune.ModeObserve, dynatune.ModeOff, dynatune.ModeObserve, dynatune.ModeOn} {
			setAll(mode)
		}
		if err := f.Transport().SetMode(7); !errors.Is(err, dynatune.ErrConfig) {
			s.Errorf("SetMode(7): %v", err)
		}
		s.WantFailoverWithin(80 * ms)
	})
}

func TestKeysRotateWhileRunning(t *testing.T) {
	t.Parallel()
	old, next := []byte("the old key of this cluster"), []byte("the next key of this cluster")
	harness.Simulate(t, options{Plugin: func(_ *node, cfg *dynatune.Config) { cfg.Keys = [][]byte{old} }}, func(s *Sim) {
		for _, keys := range [][][]byte{{old, next}, {next, old}, {next}} {
			for _, n := range s.Nodes {
				s.Must(n.Transport().SetKeys(keys))
				time.Sleep(time.Second)
			}
		}
		if err := s.Incumbent.Transport().SetKeys(nil); !errors.Is(err, dynatune.ErrConfig) || totalDropped(s) > 0 {
			s.Errorf("SetKeys(nil): %v; %d datagrams were dropped", err, totalDropped(s))
		}
		s.WantFailoverWithin(60 * ms)
	})
}

func TestGroupBeyondTheLimitsRunsAsStock(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		long := raft.ServerID(strings.Repeat("x", 256))
		s.Must(s.Incumbent.Raft().AddNonvoter(long, "10.0.0.99:1", 0, 0).Error())
		time.Sleep(5 * time.Second)
		status := s.Incumbent.Transport().Status()
		if lines := harness.Warnings(s.Incumbent); status.Mode != dynatune.ModeOff || !strings.Contains(status.Reason, "256 bytes") || len(lines) != 1 {
			s.Errorf("%+v; warnings: %q", status, lines)
		}
		s.Must(s.Incumbent.Write("k", "v", time.Second))
		s.Must(s.Incumbent.Raft().RemoveServer(long, 0, 0).Error())
		time.Sleep(5 * time.Second)
		s.WantNoElection()
		s.WantFailoverWithin(60 * ms)
	})
}

// No released raft breaks a fact, so the test reports one as package raftfacts would.
func TestRaftThatBreaksAFactRunsAsStock(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		n := s.Follower()
		field := reflect.ValueOf(n.Transport()).Elem().FieldByName("falsified")
		for range 2 {
			*(*chan error)(field.Addr().UnsafePointer()) <- errors.New("a false fact")
			time.Sleep(100 * ms)
		}
		status, lines := n.Transport().Status(), harness.Warnings(n)
		if status.Mode != dynatune.ModeOff || !strings.Contains(status.Reason, "a false fact") || len(lines) != 1 {
			s.Errorf("its mode is %v, since %q, and its warnings are %q", status.Mode, status.Reason, lines)
		}
		s.Must(s.Incumbent.Write("k", "v", time.Second))
		s.Failover()
	})
}
