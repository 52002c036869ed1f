package scenario

import (
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

const (
	quickDisk, slowDisk = 2 * ms, 400 * ms
	lightWrites         = 97 * ms
)

// rebalancing returns a group with Consul's time-outs.
func rebalancing(voters int, after time.Duration) options {
	return options{Voters: voters, Raft: simcluster.Multiply(5), Plugin: func(_ *node, cfg *dynatune.Config) { cfg.Rebalance = after }}
}

func setDisks(latency time.Duration, nodes ...*node) {
	for _, n := range nodes {
		n.Disk.SetLatency(latency)
	}
}

// moveAway takes a node to 80 ms from the others. It goes in steps, since one jump would look like a failure.
func moveAway(s *Sim, far *node) {
	for delay := 10 * ms; delay <= 40*ms; delay += 10 * ms {
		for _, n := range s.Without(far) {
			s.Net.SetLink(far.Host, n.Host, simnet.Link{Delay: delay})
			s.Net.SetLink(n.Host, far.Host, simnet.Link{Delay: delay})
		}
		time.Sleep(50 * ms)
	}
}

// medianWrite times writes for a while. One that fails counts as the limit.
func medianWrite(s *Sim) time.Duration {
	const limit = 5 * time.Second
	took := slices.Repeat([]time.Duration{limit}, 21)
	var writers sync.WaitGroup
	for i := range took {
		writers.Go(func() {
			if leader, began := s.Leader(), time.Now(); leader != nil && leader.Write("k", "v", limit) == nil {
				took[i] = time.Since(began)
			}
		})
		time.Sleep(lightWrites)
	}
	writers.Wait()
	slices.Sort(took)
	return took[len(took)/2]
}

func wantTerms(s *Sim, want uint64) {
	s.Helper()
	if got := s.Term() - s.IncumbentTerm; got != want || s.Leader() == nil {
		s.Fatalf("%d terms have begun, want %d; there is a leader: %v", got, want, s.Leader() != nil)
	}
}

func TestRebalanceMovesTheLeadToWhereWritesAreQuick(t *testing.T) {
	t.Parallel()
	slowLeader := func(s *Sim) {
		setDisks(quickDisk, s.Nodes...)
		setDisks(slowDisk, s.Incumbent)
	}
	farLeader := func(s *Sim) {
		s.SetRTT(2 * ms)
		moveAway(s, s.Incumbent)
	}
	for name, tc := range map[string]struct {
		voters                 int
		after, settled, atMost time.Duration
		harm                   func(*Sim)
	}{
		"a slow disk":             {3, 5 * time.Second, 10 * time.Second, 20 * ms, slowLeader},
		"a far leader":            {3, 30 * time.Second, 40 * time.Second, 10 * ms, farLeader},
		"a far leader among five": {5, 5 * time.Second, 15 * time.Second, 10 * ms, farLeader},
		"two slow disks among five": {5, 5 * time.Second, 10 * time.Second, 20 * ms, func(s *Sim) {
			slowLeader(s)
			setDisks(slowDisk, s.Heir())
		}},
		"a slow disk and a stock server among five": {5, 5 * time.Second, 10 * time.Second, 20 * ms, func(s *Sim) {
			stock := s.Heir()
			stock.Stock = true
			stock.Restart()
			slowLeader(s)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			harness.QuickOnlyIf(t, name == "a slow disk")
			t.Parallel()
			measure := func(after time.Duration, terms uint64) (medians harness.Durations) {
				harness.Trials(t, 1, rebalancing(tc.voters, after), func(s *Sim) {
					s.WriteEvery(lightWrites)
					tc.harm(s)
					time.Sleep(tc.after - 200*ms)
					s.WantNoElection()
					time.Sleep(tc.settled - tc.after + 200*ms)
					medians = append(medians, medianWrite(s))
					wantTerms(s, terms)
				})
				return medians
			}
			with, without := measure(tc.after, 1), measure(0, 0)
			t.Logf("median write with Rebalance: %v; without: %v", with, without)
			if with.Max() > tc.atMost || without.Min() <= tc.atMost {
				t.Errorf("want at most %v with Rebalance, and more without", tc.atMost)
			}
		})
	}
}

func TestRebalanceLeavesALeaderThatIsNoWorse(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		writeEvery time.Duration
		disk       time.Duration
		link       simnet.Link
		pipelines  bool
	}{
		"servers that are alike":   {lightWrites, quickDisk, simnet.Link{Delay: ms / 2}, true},
		"all far apart":            {lightWrites, quickDisk, simnet.Link{Delay: 40 * ms}, true},
		"jitter":                   {lightWrites, quickDisk, simnet.Link{Delay: ms, Jitter: 30 * ms}, true},
		"loss":                     {lightWrites, quickDisk, simnet.Link{Delay: 5 * ms, Loss: 0.05}, true},
		"heavy writes":             {3 * ms, 20 * ms, simnet.Link{Delay: ms / 2}, true},
		"heavy writes, slow disks": {7 * ms, slowDisk, simnet.Link{Delay: ms / 2}, true},
		"far apart, no pipelines":  {31 * ms, 20 * ms, simnet.Link{Delay: 40 * ms}, false},
		"all disks turn slow":      {lightWrites, slowDisk, simnet.Link{Delay: ms / 2}, true},
		"slow disks, rare writes":  {1500 * ms, slowDisk, simnet.Link{Delay: ms / 2}, true},
	} {
		t.Run(name, func(t *testing.T) {
			harness.QuickOnlyIf(t, name == "all disks turn slow")
			t.Parallel()
			opts := rebalancing(3, 2*time.Second)
			opts.RTT = 2 * tc.link.Delay
			if !tc.pipelines {
				opts.Network = func(_ *node, conf *raft.NetworkTransportConfig) { conf.MaxRPCsInFlight = 1 }
			}
			harness.Trials(t, 1, opts, func(s *Sim) {
				s.WriteEvery(tc.writeEvery)
				time.Sleep(time.Second)
				s.Net.SetLinks(tc.link)
				setDisks(tc.disk, s.Nodes...)
				time.Sleep(12 * time.Second)
				setDisks(tc.disk/20, s.Nodes...) // they recover together too
				time.Sleep(5 * time.Second)
				s.WantNoElection()
			})
		})
	}
}

func TestRebalanceOutlastsPassingSlowdowns(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 1, rebalancing(3, 3*time.Second), func(s *Sim) {
		s.WriteEvery(lightWrites)
		for range 4 {
			setDisks(100*ms, s.Incumbent)
			time.Sleep(2 * time.Second)
			setDisks(quickDisk, s.Incumbent)
			time.Sleep(time.Second)
		}
		s.WantNoElection()
	})
}

func TestSlownessThatFollowsTheLeaderTriesEachServerOnce(t *testing.T) {
	t.Parallel()
	harness.NeedsFullRun(t)
	harness.Trials(t, 1, rebalancing(3, time.Second), func(s *Sim) {
		s.WriteEvery(lightWrites)
		for range 600 {
			if leader := s.Leader(); leader != nil {
				setDisks(quickDisk, s.Without(leader)...)
				setDisks(100*ms, leader)
			}
			time.Sleep(100 * ms)
		}
		wantTerms(s, 2)
	})
}

func TestSlowLeaderStaysIfTheQuorumMayNeedItsDisk(t *testing.T) {
	t.Parallel()
	for name, set := range map[string]func(third *node){
		"the third is down":  func(third *node) { third.Crash() },
		"the third is stock": func(third *node) { third.Stock = true; third.Restart() },
	} {
		t.Run(name, func(t *testing.T) {
			harness.Trials(t, 1, rebalancing(3, 2*time.Second), func(s *Sim) {
				set(s.Follower())
				s.WriteEvery(lightWrites)
				time.Sleep(2 * time.Second)
				setDisks(slowDisk, s.Incumbent)
				time.Sleep(8 * time.Second)
				s.WantNoElection()
			})
		})
	}
}

// favour restarts a follower with a higher priority. Raft's default time-outs keep a demotion to a minute.
func favour(t *testing.T, after time.Duration, disks time.Duration, f func(s *Sim, favourite *node)) {
	t.Helper()
	var favourite *node
	harness.Trials(t, 1, options{
		Prepare: func(*node) { favourite = nil },
		Plugin: func(n *node, cfg *dynatune.Config) {
			if cfg.Rebalance = after; n == favourite {
				cfg.Priority = 1
			}
		},
	}, func(s *Sim) {
		favourite = s.Follower()
		favourite.Restart()
		setDisks(disks, s.Nodes...)
		f(s, favourite)
	})
}

func TestHigherPriorityTakesOverOnce(t *testing.T) {
	t.Parallel()
	const after = 2 * time.Second
	for name, load := range map[string]func(*Sim, *node){
		"light writes": func(s *Sim, _ *node) { s.WriteEvery(lightWrites) },
		"heavy writes": func(s *Sim, _ *node) { s.WriteEvery(3 * ms) },
		"no write":     func(*Sim, *node) {},
		"one write":    func(s *Sim, _ *node) { s.Must(s.Incumbent.Write("k", "v", time.Second)) },
		"from afar": func(s *Sim, favourite *node) {
			moveAway(s, favourite)
			s.WriteEvery(lightWrites)
		},
		"beside a stock server": func(s *Sim, favourite *node) {
			stock := s.Without(s.Incumbent, favourite)[0]
			stock.Stock = true
			stock.Restart()
			s.WriteEvery(lightWrites)
		},
	} {
		t.Run(name, func(t *testing.T) {
			harness.QuickOnlyIf(t, name == "light writes")
			t.Parallel()
			favour(t, after, 20*ms, func(s *Sim, favourite *node) {
				began := time.Now()
				load(s, favourite)
				// For up to 4 s a longer round trip passes for a slower disk.
				election, _ := s.Successor()
				if took := election.At.Sub(began); election.Node != favourite || took < after-100*ms || took > after+5*time.Second {
					s.Fatalf("%s won after %v, want %s", election.Node.ID, took, favourite.ID)
				}
				time.Sleep(2 * after)
				wantTerms(s, 1)
			})
		})
	}
}

func TestHigherPriorityWaitsForAnElectionWithoutRebalance(t *testing.T) {
	t.Parallel()
	favour(t, 0, quickDisk, func(s *Sim, _ *node) {
		s.WriteEvery(lightWrites)
		time.Sleep(10 * time.Second)
		s.WantNoElection()
	})
}

func TestHigherPriorityWithASlowDiskStaysAwayUntilItIsMended(t *testing.T) {
	t.Parallel()
	harness.NeedsFullRun(t)
	favour(t, 2*time.Second, quickDisk, func(s *Sim, favourite *node) {
		s.WriteEvery(lightWrites)
		s.Successor()
		setDisks(slowDisk, favourite)
		time.Sleep(80 * time.Second) // well beyond its demotion
		wantTerms(s, 2)
		setDisks(quickDisk, favourite)
		time.Sleep(6 * time.Second)
		if wantTerms(s, 3); s.Leader() != favourite {
			s.Errorf("%s leads", s.Leader().ID)
		}
	})
}

// Status.Ineffective relies on this: it lists Rebalance with none of these settings.
func TestRebalanceNeedsNoOtherFeature(t *testing.T) {
	t.Parallel()
	for name, set := range map[string]func(*dynatune.Config){
		"no succession":    func(cfg *dynatune.Config) { cfg.DisableSuccession = true },
		"no watchdog":      func(cfg *dynatune.Config) { cfg.StallTimeout = -1 },
		"the paper's rule": func(cfg *dynatune.Config) { cfg.Tuning = tuning.Paper(); cfg.Tuning.Floor = 50 * ms },
		"the fixed rule":   func(cfg *dynatune.Config) { cfg.Tuning = tuning.Fixed() },
	} {
		t.Run(name, func(t *testing.T) {
			harness.QuickOnlyIf(t, name == "no succession")
			harness.Trials(t, 1, options{Plugin: func(_ *node, cfg *dynatune.Config) { set(cfg); cfg.Rebalance = time.Second }}, func(s *Sim) {
				s.WriteEvery(lightWrites)
				setDisks(50*ms, s.Incumbent)
				time.Sleep(4 * time.Second)
				wantTerms(s, 1)
			})
		})
	}
}

// The mean round trip to the leader lags behind the one that the followers measure between them.
func TestRebalanceIgnoresAStepOfEveryRoundTrip(t *testing.T) {
	t.Parallel()
	opts := rebalancing(3, time.Second)
	opts.RTT = 300 * ms
	harness.Trials(t, 3, opts, func(s *Sim) {
		s.Steady()
		s.Net.SetLinks(linkOf(ms / 2))
		time.Sleep(15 * time.Second)
		s.WantNoElection()
	})
}
