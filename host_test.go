package dynatune_test

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/simnet"
)

// Consul's configuration may hold stale addresses; its provider has the true ones.
func TestPeersAreFoundThroughTheAddressProvider(t *testing.T) {
	t.Parallel()
	names := &directory{addrs: map[raft.ServerID]raft.ServerAddress{}}
	simulate(t, options{
		Prepare: func(n *node) {
			names.set(n.ID, n.Addr)
			n.Addr = raft.ServerAddress(fmt.Sprintf("10.7.7.%d:1", n.Index))
		},
		Network: func(_ *node, cfg *raft.NetworkTransportConfig) { cfg.ServerAddressProvider = names },
	}, func(s *sim) {
		f := s.follower()
		f.Stop()
		f.Move("10.0.1.1")
		names.set(f.ID, f.Addr)
		f.Start()
		time.Sleep(25 * time.Second)
		s.wantNoElection()
		s.wantFailoverWithin(60 * ms)
	})
}

func TestCloseStreamsKeepsFailoverFast(t *testing.T) {
	t.Parallel()
	trials(t, 3, options{Voters: 5, RTT: 100 * ms}, func(s *sim) {
		s.busy()
		dials := s.heir().Host.Traffic().Dials
		for _, n := range s.Nodes {
			n.Transport().CloseStreams()
		}
		time.Sleep(3 * time.Second)
		s.wantNoElection()
		if s.heir().Host.Traffic().Dials == dials {
			s.Error("no connection was closed")
		}
		s.wantFailoverWithin(305 * ms)
	})
}

// noPreVote hides all but the required methods.
type noPreVote struct{ raft.Transport }

func TestPreVoteIsOnExactlyIfTheInnerTransportHasIt(t *testing.T) {
	needsFullRun(t)
	t.Parallel()
	for _, has := range []bool{true, false} {
		for _, stock := range []bool{false, true} {
			opts := options{Stock: stock}
			if !has {
				opts.Wrap = func(_ *node, inner *raft.NetworkTransport) raft.Transport { return noPreVote{inner} }
			}
			simulate(t, opts, func(s *sim) {
				f := s.follower()
				s.split(f)
				time.Sleep(10 * time.Second)
				if raised := f.Raft().CurrentTerm() > s.term; raised == has {
					s.Errorf("pre-vote %v, stock %v: a node that was cut off went from term %d to %d", has, stock, s.term, f.Raft().CurrentTerm())
				}
				s.Net.HealAll()
				time.Sleep(25 * time.Second)
				if s.settle(); !stock {
					s.wantFailoverWithin(60 * ms)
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

func (s *sim) heartbeatNews() *heartbeatNews {
	news := new(heartbeatNews)
	s.leader.Raft().RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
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
	needsFullRun(t)
	t.Parallel()
	for name, c := range map[string]struct {
		die func(*node)
		// failsAfter is how long a heartbeat over TCP then takes to fail.
		failsAfter time.Duration
	}{"killed": {(*node).Kill, 0}, "silent": {(*node).Crash, simcluster.IOTimeout}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			plugin, stock := versus(t, 20, options{}, func(s *sim) time.Duration {
				news, f, died := s.heartbeatNews(), s.follower(), time.Now()
				c.die(f)
				time.Sleep(simcluster.IOTimeout + time.Second)
				f.Restart()
				s.eventually(30*time.Second, "it is seen to resume", func() bool { _, resumed, _ := news.read(); return len(resumed) == 1 })
				failed, _, lastContact := news.read()
				if s.plugin() && (lastContact.Sub(died) > ms || died.Sub(lastContact) > 200*ms) {
					s.Errorf("its last contact is put %v before its death", died.Sub(lastContact))
				}
				return failed[0].Sub(died)
			})
			// Raft's next heartbeat is up to 200 ms away, with or without the plugin.
			if latest := c.failsAfter + 201*ms; plugin.max() > latest || stock.max() > latest {
				t.Errorf("it was reported after up to %v; with stock %v; want at most %v", plugin.max(), stock.max(), latest)
			}
		})
	}
}

func TestLostDatagramsAreNotObserved(t *testing.T) {
	needsFullRun(t)
	t.Parallel()
	simulate(t, options{}, func(s *sim) {
		news := s.heartbeatNews()
		var sent atomic.Int64
		s.Net.Tap(func(simnet.Datagram) bool { return sent.Add(1)%11 != 0 })
		for range 2000 {
			time.Sleep(10 * ms)
			if age := time.Since(s.follower().Raft().LastContact()); age > 50*ms {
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
	trials(t, 5, observe, func(s *sim) {
		f := s.follower()
		if got := view(s.leader, f); !got.Tuned || got.RTT != 20*ms || got.Timeout != 50*ms {
			s.Errorf("it does not measure: %+v", got)
		}
		if status := f.Transport().Status(); status.Armed || status.Reason != "the mode is observe" || s.leader.Transport().HasLease() {
			s.Errorf("%+v", status)
		}
		if took := s.failover(); took < 900*ms {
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
	trials(t, 2, options{RTT: 10 * ms}, func(s *sim) {
		s.steady()
		setAll := func(mode dynatune.Mode) {
			for _, i := range s.rand.Perm(len(s.Nodes)) {
				s.must(s.Nodes[i].Transport().SetMode(mode))
				time.Sleep(s.between(0, 2*time.Second))
			}
			time.Sleep(4 * time.Second)
			s.wantNoElection()
		}
		setAll(dynatune.ModeOff)
		f := s.follower()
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
		s.wantFailoverWithin(80 * ms)
	})
}

func TestKeysRotateWhileRunning(t *testing.T) {
	t.Parallel()
	old, next := []byte("the old key of this cluster"), []byte("the next key of this cluster")
	simulate(t, options{Plugin: func(_ *node, cfg *dynatune.Config) { cfg.Keys = [][]byte{old} }}, func(s *sim) {
		for _, keys := range [][][]byte{{old, next}, {next, old}, {next}} {
			for _, n := range s.Nodes {
				s.must(n.Transport().SetKeys(keys))
				time.Sleep(time.Second)
			}
		}
		if err := s.leader.Transport().SetKeys(nil); !errors.Is(err, dynatune.ErrConfig) || s.dropped() > 0 {
			s.Errorf("SetKeys(nil): %v; %d datagrams were dropped", err, s.dropped())
		}
		s.wantFailoverWithin(60 * ms)
	})
}

func TestGroupBeyondTheLimitsRunsAsStock(t *testing.T) {
	t.Parallel()
	simulate(t, options{}, func(s *sim) {
		long := raft.ServerID(strings.Repeat("x", 256))
		s.must(s.leader.Raft().AddNonvoter(long, "10.0.0.99:1", 0, 0).Error())
		time.Sleep(5 * time.Second)
		status := s.leader.Transport().Status()
		if lines := warnings(s.leader); status.Mode != dynatune.ModeOff || !strings.Contains(status.Reason, "256 bytes") || len(lines) != 1 {
			s.Errorf("%+v; warnings: %q", status, lines)
		}
		s.must(s.leader.Write("k", "v", time.Second))
		s.must(s.leader.Raft().RemoveServer(long, 0, 0).Error())
		time.Sleep(5 * time.Second)
		s.wantNoElection()
		s.wantFailoverWithin(60 * ms)
	})
}
