package scenario

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// wantFallback checks that exactly the given peers are off UDP and warned of,
// and that they return once the network heals.
func wantFallback(s *Sim, path dynatune.Path, peers ...*node) {
	s.Helper()
	time.Sleep(20 * time.Second)
	s.WantNoElection()
	s.Must(s.Incumbent.Write("k", "v", time.Second))
	lines := harness.Warnings(s.Incumbent)
	for _, peer := range peers {
		named := func(line string) bool {
			return strings.Contains(line, "peer="+string(peer.ID)) && strings.Contains(line, string(peer.Addr))
		}
		if got := harness.View(s.Incumbent, peer); got.Path != path || !slices.ContainsFunc(lines, named) {
			s.Errorf("%s: %+v; warnings: %q", peer.ID, got, lines)
		}
	}
	if status := s.Incumbent.Transport().Status(); len(lines) != len(peers) || status.Counters.Fallbacks != uint64(len(peers)) {
		s.Errorf("want %d warnings and fallbacks, got %q and %+v", len(peers), lines, status.Counters)
	}
	s.Net.HealAll()
	time.Sleep(5 * time.Second)
	s.WantNoElection()
	for _, n := range s.Nodes {
		if status := n.Transport().Status(); !status.Armed {
			s.Errorf("%s is not armed after healing: %s", n.ID, status.Reason)
		}
	}
	for _, peer := range peers {
		if got := harness.View(peer, s.Incumbent); got.Timeout > 2*max(got.RTT, 50*ms) {
			s.Errorf("%s takes the block for a stall: %+v", peer.ID, got)
		}
	}
}

func noCarrier(_ *node, cfg *dynatune.Config) { cfg.DisableCarrier = true }

func TestBlockedUDPCausesNoElection(t *testing.T) {
	harness.Long(t)
	t.Parallel()
	t.Run("without the carrier", func(t *testing.T) { testUDPBlocked(t, dynatune.PathInner) })
	t.Run("with it", func(t *testing.T) { harness.NeedsFullRun(t); testUDPBlocked(t, dynatune.PathCarrier) })
}

func testUDPBlocked(t *testing.T, path dynatune.Path) {
	with := func(rule tuning.Config) func(*node, *dynatune.Config) {
		return func(_ *node, cfg *dynatune.Config) {
			cfg.Tuning, cfg.DisableCarrier = rule, path != dynatune.PathCarrier
		}
	}
	t.Run("from the start", func(t *testing.T) {
		harness.Boot(t, options{Plugin: with(tuning.Config{})}, func(s *Sim) {
			blockUDP(s)
			s.Resettle()
			wantFallback(s, path, s.Followers()...)
		})
	})
	for name, rule := range map[string]tuning.Config{"default": {}, "jitter only": tuning.JitterOnly()} {
		for _, rtt := range []time.Duration{ms, 25 * ms, 55 * ms, 100 * ms, 300 * ms} {
			t.Run(fmt.Sprintf("on the leader/%s/%v", name, rtt), func(t *testing.T) {
				harness.QuickOnlyIf(t, name == "default" && rtt == 100*ms)
				t.Parallel()
				harness.Trials(t, 4, options{RTT: rtt, Plugin: with(rule)}, func(s *Sim) {
					if s.Rand.IntN(2) == 0 {
						s.Steady()
					}
					s.Net.Isolate(s.Incumbent.Host, simnet.UDP)
					wantFallback(s, path, s.Followers()...)
				})
			})
		}
	}
	// Et is half the round trip here, so one handshake is enough to leave a gap.
	t.Run("the change of path leaves no gap", func(t *testing.T) {
		suspicions := uint64(0)
		harness.Trials(t, 40, options{RTT: 100 * ms, Plugin: with(tuning.JitterOnly())}, func(s *Sim) {
			s.Net.Isolate(s.Incumbent.Host, simnet.UDP)
			time.Sleep(600 * ms)
			suspicions += s.Follower().Transport().Status().Counters.Suspicions
		})
		if suspicions > 1 {
			t.Errorf("%d suspicions", suspicions)
		}
	})
	t.Run("one way for one peer", func(t *testing.T) {
		harness.Trials(t, 6, options{Plugin: with(tuning.Config{})}, func(s *Sim) {
			s.Steady()
			peer := s.Follower()
			ends := []*node{s.Incumbent, peer}
			s.Rand.Shuffle(2, func(i, j int) { ends[i], ends[j] = ends[j], ends[i] })
			s.Net.Cut(ends[0].Host, ends[1].Host, simnet.UDP)
			wantFallback(s, path, peer)
		})
	})
}

func TestLeaderWhoseTCPIsBlockedIsReplaced(t *testing.T) {
	t.Parallel()
	for _, opts := range []options{{}, {Voters: 5, RTT: 100 * ms}} {
		plugin, _ := harness.Versus(t, 10, opts, func(s *Sim) time.Duration {
			if s.Rand.IntN(2) == 0 {
				s.Steady()
			}
			s.Net.Isolate(s.Incumbent.Host, simnet.TCP)
			_, took := s.Successor()
			return took
		})
		if plugin.Max() > 4*time.Second {
			t.Errorf("a new leader took up to %v, want at most 4 s", plugin.Max())
		}
	}
	t.Run("loss is not a block", func(t *testing.T) {
		harness.NeedsFullRun(t)
		harness.Trials(t, 2, options{}, func(s *Sim) {
			s.Steady()
			// TCP sends a segment again after 0.2, 0.6, 1.4 and 3 s. Each stall loses one copy
			// more, on all of the leader's streams at once.
			for _, step := range []struct {
				percent int
				stall   time.Duration
			}{{5, 500 * ms}, {15, 1300 * ms}, {25, 2900 * ms}} {
				loseDatagrams(s, step.percent)
				for range 2 {
					time.Sleep(10*time.Second - step.stall)
					s.Net.Isolate(s.Incumbent.Host, simnet.TCP)
					time.Sleep(step.stall)
					s.Net.HealAll()
				}
			}
			time.Sleep(5 * time.Second)
			s.WantNoElection()
		})
	})
}

// loseDatagrams drops a share of the datagrams in each direction, evenly spaced.
func loseDatagrams(s *Sim, percent int) {
	var mu sync.Mutex
	owed := map[[2]netip.AddrPort]int{}
	s.Net.Tap(func(d simnet.Datagram) bool {
		mu.Lock()
		defer mu.Unlock()
		way := [2]netip.AddrPort{d.From, d.To}
		sum := owed[way] + percent
		owed[way] = sum % 100
		return sum < 100
	})
}

func TestWritesResumeNoLaterThanStockWhenTheLeaderIsCutOneWay(t *testing.T) {
	t.Parallel()
	for name, proto := range map[string]simnet.Proto{"UDP": simnet.UDP, "TCP": simnet.TCP, "both": simnet.Both} {
		for _, way := range []fault.Direction{fault.Inward, fault.Outward} {
			t.Run(fmt.Sprintf("%s/%s the leader", name, way), func(t *testing.T) {
				harness.QuickOnlyIf(t, name == "both")
				t.Parallel()
				plugin, stock := harness.Versus(t, 10, options{}, func(s *Sim) time.Duration {
					s.Steady()
					fault.Cut(s.Net, s.Incumbent.Host, s.Followers(), proto, way)
					took := s.Outage()
					if proto == simnet.UDP {
						for range 300 {
							time.Sleep(10 * ms)
							took = max(took, s.Outage())
						}
						s.WantNoElection()
					}
					return took
				})
				if plugin.Max() > stock.Mean() {
					t.Errorf("writes were down for up to %v; with stock for %v on average", plugin.Max(), stock.Mean())
				}
			})
		}
	}
}

func TestFlappingLinkCausesNoElection(t *testing.T) {
	harness.NeedsFullRun(t)
	t.Parallel()
	for _, opts := range []options{{}, {Voters: 5, RTT: 60 * ms}} {
		harness.Trials(t, 4, opts, func(s *Sim) {
			s.Steady()
			f := s.Follower()
			for _, longest := range []time.Duration{10 * time.Second, 100 * ms, 300 * ms, time.Second, 100 * ms, 3 * time.Second, 60 * ms} {
				s.Sever(s.Incumbent, f)
				time.Sleep(s.Between(longest/2, longest))
				s.Net.HealAll()
				time.Sleep(s.Between(0, time.Second))
			}
			time.Sleep(5 * time.Second)
			s.WantNoElection()
		})
	}
}

func TestFollowerWhoseTCPIsBlockedCausesNoElection(t *testing.T) {
	harness.NeedsFullRun(t)
	t.Parallel()
	for _, opts := range []options{{}, {Voters: 5, RTT: 100 * ms}} {
		plugin, stock := harness.Versus(t, 2, opts, func(s *Sim) time.Duration {
			s.Steady()
			f := s.Follower()
			s.Net.Isolate(f.Host, simnet.TCP)
			time.Sleep(20 * time.Second)
			age := time.Since(f.Raft().LastContact())
			if s.WantNoElection(); !s.Plugin() {
				return age
			}
			s.Net.HealAll()
			s.Eventually(30*time.Second, "it is armed again", func() bool { return f.Transport().Status().Armed })
			s.WantNoElection()
			return age
		})
		if plugin.Min() < stock.Min()-time.Second {
			t.Errorf("its last contact was %v ago; with stock %v", plugin, stock)
		}
	}
	for name, hinder := range map[string]func(*Sim, *node){
		"a busy follower": func(_ *Sim, f *node) { f.Disk.SetLatency(3 * time.Second) },
		"a lossy stream":  func(s *Sim, _ *node) { s.Net.SetLinks(simnet.Link{Delay: ms / 2, Loss: 0.1}) },
	} {
		t.Run(name+" is not cut off", func(t *testing.T) {
			harness.NeedsFullRun(t)
			harness.Trials(t, 2, options{}, func(s *Sim) {
				s.Steady()
				f := s.Follower()
				hinder(s, f)
				for range 200 {
					if time.Sleep(100 * ms); time.Since(f.Raft().LastContact()) > 500*ms {
						s.Fatalf("its last contact is %v old", time.Since(f.Raft().LastContact()))
					}
				}
				if lines := harness.Warnings(s.Incumbent); len(lines) > 0 {
					s.Errorf("warnings: %q", lines)
				}
			})
		})
	}
}

// wantEqualState waits until every running node has applied what the leader has.
func wantEqualState(s *Sim) {
	s.Helper()
	s.Outage()
	want := s.Leader().FSM().History()
	for _, n := range s.Nodes {
		s.Eventually(2*time.Minute, string(n.ID)+" has caught up", func() bool {
			if !n.Running() {
				return true
			}
			time.Sleep(200 * ms)
			got := n.FSM().History()
			maps.DeleteFunc(got, func(index uint64, _ string) bool { return want[index] == "" })
			return maps.Equal(got, want)
		})
	}
}

// Every simulation checks for two leaders in a term and for a term going back.
func TestPartitionThatHealsUnderSlowStoresLeavesEqualState(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 15, options{}, func(s *Sim) {
		old := s.Incumbent
		for _, n := range s.Nodes {
			n.Disk.SetLatency(s.Between(5*ms, 80*ms))
		}
		s.Go(5*ms, func(i int) { old.Raft().Apply(fmt.Appendf(nil, "old=%d", i), 5*ms) })
		s.Busy()
		s.Split(old)
		s.Successor()
		time.Sleep(s.Between(0, 300*ms))
		s.Net.HealAll()
		wantEqualState(s)
	})
}

// The leader slows its heartbeats to a follower that does not answer, which is no stall of its own.
func TestFollowerThatWasCutOffLearnsNoStall(t *testing.T) {
	t.Parallel()
	for _, cut := range []time.Duration{time.Second, 3 * time.Second, 5 * time.Second, 7 * time.Second, 12 * time.Second} {
		for _, what := range []simnet.Proto{simnet.Both, simnet.UDP} {
			harness.Simulate(t, options{Raft: simcluster.Multiply(5)}, func(s *Sim) {
				s.Steady()
				s.Net.Isolate(s.Follower().Host, what)
				time.Sleep(cut)
				s.Net.HealAll()
				time.Sleep(5 * time.Second)
				s.WantNoElection()
				for _, n := range s.Nodes {
					if learned := n.Transport().Status().Allowances; learned.Pause+learned.Freeze > 0 {
						s.Errorf("after a cut of %v, %s allows %+v", cut, n.ID, learned)
					}
				}
			})
		}
	}
}
