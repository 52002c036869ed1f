package scenario

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// withEvidence gives a node all that lets it show that it would lead better.
func withEvidence(n *node) { n.Tracked, n.SharesStore = true, true }

func stallAllDisks(s *Sim) {
	s.Steady()
	for _, n := range s.Nodes {
		n.Disk.Stall(8 * time.Second)
		n.Disk.SetLatency(100 * ms)
	}
	time.Sleep(8 * time.Second)
}

func TestStallThatEveryServerSharesCostsNoElection(t *testing.T) {
	for name, strike := range map[string]func(*Sim){
		"all disks stall": stallAllDisks,
		"all disks are slower than the patience": func(s *Sim) {
			for _, n := range s.Nodes {
				n.Disk.SetLatency(700 * ms)
			}
			s.WriteEvery(time.Second)
			time.Sleep(10 * time.Second)
		},
		"all state machines are slow over one entry": func(s *Sim) {
			for _, n := range s.Nodes {
				n.FSM().Hang(8 * time.Second)
			}
			s.Steady()
			time.Sleep(8 * time.Second)
		},
		"entries of 8 MiB on links of 10 MB/s": func(s *Sim) {
			s.Incumbent.Host.SetBandwidth(10 << 20)
			for range 2 {
				s.Must(s.Incumbent.Write("k", strings.Repeat("v", 8<<20), 20*time.Second))
			}
		},
		"a quorum needs a snapshot over a slow link": func(s *Sim) {
			f := beginSnapshot(s, slowLink)
			for _, n := range s.Without(s.Incumbent, f)[:len(s.Nodes)/2] {
				n.Kill()
			}
			s.Steady()
		},
	} {
		for _, voters := range []int{3, 5} {
			t.Run(fmt.Sprint(name, "/", voters), func(t *testing.T) {
				t.Parallel()
				harness.QuickOnlyIf(t, voters == 3 && strings.HasPrefix(name, "all"))
				opts := options{Voters: voters, Prepare: withEvidence, Raft: trailing(100), SnapshotSize: 6 * slowLink}
				if strings.Contains(name, "snapshot") {
					opts.Raft = trailing(5)
				}
				harness.Trials(t, 2, opts, func(s *Sim) {
					strike(s)
					s.Outage()
					time.Sleep(time.Second)
					s.WantNoElection()
				})
			})
		}
	}
}

func TestSaturatedGroupKeepsItsLeader(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	length := 20 * time.Second
	if harness.IsLong() {
		length = time.Hour
	}
	harness.Simulate(t, options{Prepare: withEvidence}, func(s *Sim) {
		for _, n := range s.Nodes {
			n.Disk.SetLatency(30 * ms)
			n.FSM().SetApplyTime(20 * ms)
		}
		var longest atomic.Int64
		for range 100 {
			s.Go(ms, func(int) {
				began := time.Now()
				_ = s.Incumbent.Write("k", "v", 5*time.Second) // WantNoElection shows whether these can fail
				longest.Store(max(longest.Load(), int64(time.Since(began))))
			})
		}
		time.Sleep(length)
		s.WantNoElection()
		if waited := time.Duration(longest.Load()); waited < time.Second {
			s.Errorf("no write waited longer than %v, so the group was not saturated", waited)
		}
		for _, n := range s.Nodes {
			n.FSM().SetApplyTime(0)
		}
		time.Sleep(time.Second)
	})
}

func TestStallOfAllDisksCostsOneElectionWithoutAStableStore(t *testing.T) {
	for _, voters := range []int{3, 5, 7} {
		t.Run(fmt.Sprint(voters), func(t *testing.T) {
			t.Parallel()
			harness.QuickOnlyIf(t, voters == 5)
			var waits harness.Durations
			harness.Trials(t, 5, options{Voters: voters}, func(s *Sim) {
				stallAllDisks(s)
				waits = append(waits, s.Outage())
				time.Sleep(3 * time.Second)
				if terms := s.Term() - s.IncumbentTerm; terms > 1 {
					s.Errorf("the stall has cost %d terms", terms)
				}
			})
			t.Log("after the stall:", waits)
		})
	}
}

// The leader and then its successor get five time-outs each, and raft's timers take up to three more.
func TestSuccessorWhoseDiskHangsTooIsNotAwaitedForEver(t *testing.T) {
	t.Parallel()
	var waits harness.Durations
	harness.Trials(t, 5, options{Voters: 5}, func(s *Sim) {
		s.Steady()
		s.Heir().Disk.Stall(time.Minute)
		s.Incumbent.Disk.Stall(time.Minute)
		waits = append(waits, s.Outage())
	})
	wantAtMost(t, waits, 14*time.Second)
}

// Without the successor the quorum needs the stock voter, and so raft's own timers.
func TestSuccessorOfAStalledLeaderIsNotAwaitedOnceItIsDead(t *testing.T) {
	t.Parallel()
	var waits harness.Durations
	harness.Trials(t, 5, options{Voters: 5}, func(s *Sim) {
		stock := s.Followers()[3]
		stock.Stock = true
		stock.Restart()
		time.Sleep(3 * time.Second)
		s.Resettle()
		s.Steady()
		heir := s.Heir()
		heir.Disk.SetVoteLatency(200 * ms)
		s.Incumbent.Disk.Stall(time.Minute)
		s.Eventually(10*time.Second, "the heir stands", func() bool { return heir.Transport().Status().Counters.Successions > 0 })
		time.Sleep(70 * ms)
		heir.Kill()
		waits = append(waits, s.Outage())
	})
	wantAtMost(t, waits, 4*time.Second)
}

// Each server stalls for 2 s in turn, as in a compaction. Without the doubling, each stall of a leader would cost an election.
func TestStallsThatEachServerHasInTurnCostFewElections(t *testing.T) {
	harness.Long(t)
	for name, stall := range map[string]func(*node){
		"disks":          func(n *node) { n.Disk.Stall(2 * time.Second) },
		"state machines": func(n *node) { n.FSM().Hang(2 * time.Second) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.QuickOnlyIf(t, name == "disks")
			period, rounds := 21*time.Second, 7
			if harness.IsLong() {
				period, rounds = 5*time.Minute, 24*12
			}
			harness.Simulate(t, options{Prepare: withEvidence}, func(s *Sim) {
				s.WriteEvery(250 * ms)
				for range rounds {
					for _, n := range s.Nodes {
						stall(n)
						time.Sleep(period / 3)
					}
				}
				elections := s.Term() - s.IncumbentTerm
				t.Logf("%d elections in %v", elections, time.Duration(rounds)*period)
				if elections == 0 || elections > 5 {
					s.Errorf("%d elections, want one to five", elections)
				}
			})
		})
	}
}

func TestSuccessorWithTheSameStallIsReplacedToo(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 2, options{Voters: 5, Prepare: withEvidence, Raft: simcluster.Multiply(5)}, func(s *Sim) {
		s.Steady()
		s.Incumbent.Disk.Hang()
		next, _ := s.Successor()
		next.Node.Disk.Hang()
		if took := s.Outage(); took > 1500*ms {
			s.Errorf("the second stall has cost %v", took)
		}
	})
}

func TestVoterWhoseDiskStallsWithTheLeadersDoesNotSucceedIt(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 2, options{Voters: 5, Prepare: withEvidence, Raft: simcluster.Multiply(5)}, func(s *Sim) {
		s.Steady()
		s.Incumbent.Disk.Stall(20 * time.Second)
		time.Sleep(5 * ms)
		s.Heir().Disk.Stall(20 * time.Second)
		if took := s.Outage(); took > time.Second {
			s.Errorf("the stall has cost %v", took)
		}
	})
}

func TestPreferredServerDoesNotGetTheLeadBackWhileItsDiskStalls(t *testing.T) {
	t.Parallel()
	prefer := func(n *node, cfg *dynatune.Config) { cfg.Priority, cfg.Rebalance = -n.Index, time.Second }
	harness.Simulate(t, options{Prepare: withEvidence, Plugin: prefer}, func(s *Sim) {
		s.Steady()
		s.Incumbent.Disk.Stall(90 * time.Second)
		if took := s.Outage(); took > time.Second {
			s.Errorf("the stall has cost %v", took)
		}
		time.Sleep(80 * time.Second)
		if elections := s.Term() - s.IncumbentTerm; elections != 1 {
			s.Errorf("%d elections during the stall, want one", elections)
		}
	})
}

func TestStallBesideServersThatGiveNoEvidenceEndsAtTheLimit(t *testing.T) {
	for name, prepare := range map[string]func(*node){
		"a stock voter":        func(n *node) { n.SharesStore, n.Stock = true, n.Index == 2 },
		"voters with no store": func(n *node) { n.SharesStore = n.Index == 0 },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Simulate(t, options{Prepare: prepare}, func(s *Sim) {
				if s.Incumbent != s.Nodes[0] {
					s.Must(s.Incumbent.Raft().LeadershipTransferToServer(s.Nodes[0].ID, s.Nodes[0].Addr).Error())
					s.Resettle()
				}
				s.Steady()
				s.Incumbent.Disk.Hang()
				if took := s.Outage(); took < 5*time.Second || took > 9*time.Second {
					s.Errorf("the stall has cost %v, want five HeartbeatTimeouts and an election", took)
				}
			})
		})
	}
}

// A spoiltStore hangs or fails where the plugin writes. Raft has the sound one.
type spoiltStore struct {
	raft.StableStore
	hang   chan struct{}
	writes atomic.Int64
}

// install gives every server this one store. The channel must be made in virtual time.
func (s *spoiltStore) install(_ *node, cfg *dynatune.Config) {
	if s.hang == nil {
		s.hang = make(chan struct{})
	}
	cfg.StableStore = s
}

func (s *spoiltStore) SetUint64(key []byte, _ uint64) error {
	s.writes.Add(1)
	<-s.hang
	return fmt.Errorf("cannot write %s", key)
}

func TestStoreThatHangsOrFailsIsNoEvidenceAndBlocksNothing(t *testing.T) {
	for _, hangs := range []bool{true, false} {
		t.Run(fmt.Sprint("hangs ", hangs), func(t *testing.T) {
			t.Parallel()
			var store spoiltStore
			harness.Simulate(t, options{Plugin: store.install}, func(s *Sim) {
				if hangs {
					defer close(store.hang)
				} else {
					close(store.hang)
				}
				s.Steady()
				if writes := store.writes.Load(); writes > 0 {
					s.Errorf("%d writes while no leader waited", writes)
				}
				s.Incumbent.Disk.Stall(3 * time.Second)
				s.Outage()
				s.WantNoElection()
				if writes := store.writes.Load(); writes < 2 || hangs && writes > 2 {
					s.Errorf("%d writes by two followers", writes)
				}
				s.WantFailoverWithin(200 * ms)
				began := time.Now()
				s.Follower().Stop()
				if took := time.Since(began); took > time.Second {
					s.Errorf("a shutdown took %v", took)
				}
			})
		})
	}
}

// The host closes its store next.
func TestShutdownWaitsForTheWriteOfTheProbe(t *testing.T) {
	t.Parallel()
	var store spoiltStore
	harness.Simulate(t, options{Plugin: store.install}, func(s *Sim) {
		const write = 300 * ms
		s.Steady()
		f := s.Follower()
		s.Incumbent.Disk.Stall(2 * time.Second)
		s.Eventually(time.Second, "both followers write", func() bool { return store.writes.Load() == 2 })
		began := time.Now()
		time.AfterFunc(write, func() { close(store.hang) })
		f.Stop()
		if took := time.Since(began); took < write {
			s.Errorf("the shutdown ended after %v, with the write under way", took)
		}
		time.Sleep(3 * time.Second)
	})
}

func TestHandoverSaysWhatWaitedAndWhoWouldDoBetter(t *testing.T) {
	for waited, stall := range map[string]func(*node){
		"disk":          func(n *node) { n.Disk.Stall(3 * time.Second) },
		"state machine": func(n *node) { n.FSM().Hang(3 * time.Second) },
	} {
		t.Run(waited, func(t *testing.T) {
			t.Parallel()
			harness.Simulate(t, options{Prepare: withEvidence}, func(s *Sim) {
				old := s.Incumbent
				stall(old)
				began := time.Now()
				err := old.Watcher().WithLeader(s.Context(), func(ctx context.Context, _ dynatune.Leader) error {
					old.Raft().Apply([]byte("k=v"), 0)
					<-ctx.Done()
					return ctx.Err()
				})
				if took := time.Since(began); !errors.Is(err, dynatune.ErrLeaderChanged) || took > time.Second {
					s.Errorf("the waiting client was released after %v, with %v", took, err)
				}
				time.Sleep(3 * time.Second)

				events := slices.DeleteFunc(old.Transport().Status().Events, func(e dynatune.Event) bool {
					return e.Kind != event.LeaderElected || e.Term <= s.IncumbentTerm
				})
				if len(events) != 1 || events[0].Outage < 500*ms {
					s.Fatalf("the former leader has the events %+v", events)
				}
				for _, text := range []string{events[0].String(), strings.Join(harness.Warnings(old), "\n")} {
					for _, part := range []string{waited, "waited 50", string(s.Leader().ID) + " "} {
						if !strings.Contains(text, part) {
							s.Errorf("%q does not say %q", text, part)
						}
					}
				}
			})
		})
	}
}

// Two servers crash 3 s into each term that they lead, and so remember nothing of their failures.
func TestSoundServerLeadsOnceTheOthersHaveFailedAsLeader(t *testing.T) {
	for name, plugin := range map[string]func(*node, *dynatune.Config){
		"equal priorities": nil,
		"preferred ones":   func(n *node, cfg *dynatune.Config) { cfg.Priority = -n.Index },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Trials(t, 3, options{Plugin: plugin}, func(s *Sim) {
				s.Steady()
				crashes := 0
				for ; s.Incumbent != s.Nodes[2] && crashes <= 4; crashes++ {
					s.Incumbent.Kill()
					next, _ := s.Successor()
					time.Sleep(time.Second)
					s.Incumbent.Restart()
					time.Sleep(2 * time.Second)
					s.Incumbent, s.IncumbentTerm = next.Node, next.Term
				}
				if crashes > 4 {
					s.Error("the sound server does not lead after four crashes")
				}
			})
		})
	}
}
