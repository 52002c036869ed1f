package scenario

import (
	"fmt"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

func TestTransferWithSlowDisksTakesOneTerm(t *testing.T) {
	t.Parallel()
	for _, voters := range []int{3, 5} {
		harness.Trials(t, 5, options{Voters: voters}, func(s *Sim) {
			for _, n := range s.Nodes {
				n.Disk.SetLatency(150 * ms)
			}
			target := s.Follower()
			s.Incumbent.Raft().LeadershipTransferToServer(target.ID, target.Addr)
			time.Sleep(4 * time.Second)
			if s.Leader() != target || s.Term() != s.IncumbentTerm+1 {
				s.Errorf("it took %d terms, and %s is a %v", s.Term()-s.IncumbentTerm, target.ID, target.Raft().State())
			}
		})
	}
}

func TestTransferToARestartedVoterIsNotHeldUp(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 5, options{}, func(s *Sim) {
		target := s.Follower()
		target.Restart()
		time.Sleep(500 * ms)
		s.Incumbent.Inner().CloseStreams()
		s.Incumbent.Raft().LeadershipTransferToServer(target.ID, target.Addr)
		if election, took := s.Successor(); election.Node != target || took > 100*ms {
			s.Errorf("%s won after %v", election.Node.ID, took)
		}
	})
}

// Raft's transfer queues its request for the goroutine that waits in an append, and refuses writes until that is taken.
func TestTransfersToAnAbsentServerDoNotStopWrites(t *testing.T) {
	t.Parallel()
	for down, fail := range map[time.Duration]func(*node){30 * time.Second: (*node).Kill, time.Second: (*node).Crash} {
		wantWritesAfterTransfers(t, fail, down)
	}
}

func wantWritesAfterTransfers(t *testing.T, fail func(*node), down time.Duration) {
	harness.Trials(t, 3, options{}, func(s *Sim) {
		s.Steady()
		absent := s.Follower()
		fail(absent)
		time.Sleep(down)
		for range 3 {
			if s.Incumbent.Raft().LeadershipTransferToServer(absent.ID, absent.Addr).Error() == nil {
				s.Fatal("a transfer to a dead server succeeded")
			}
			time.Sleep(10 * ms)
		}
		s.Eventually(time.Second, "a write commits", func() bool { return s.Incumbent.Write("k", "v", time.Second) == nil })
	})
}

func TestTransferToAServerWithoutPowerStopsWritesOnlyBriefly(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		lost := s.Follower()
		lost.Crash()
		s.Incumbent.Raft().LeadershipTransferToServer(lost.ID, lost.Addr)
		time.Sleep(300 * ms)
		s.Must(s.Leader().Write("k", "v", 100*ms))
	})
}

func TestTransfersSucceedAsOftenAsWithStock(t *testing.T) {
	t.Parallel()
	for _, rtt := range []time.Duration{ms, 100 * ms, 300 * ms} {
		for _, lagging := range []bool{false, true} {
			t.Run(fmt.Sprintf("%v/lagging=%v", rtt, lagging), func(t *testing.T) {
				harness.QuickOnlyIf(t, rtt == 100*ms)
				t.Parallel()
				// Far and lagging, raft's deadline often passes just before the
				// transfer succeeds. Only many trials can compare how often.
				count := 5
				if rtt == 300*ms && lagging {
					count = 40
				}
				successes := func(stock bool) (inTime int) {
					harness.Trials(t, count, options{RTT: rtt, Stock: stock}, func(s *Sim) {
						s.WriteEvery(max(7*ms, rtt/10))
						target := s.Follower()
						if lagging {
							target.Disk.SetLatency(200 * ms)
						}
						time.Sleep(time.Second)
						target.Disk.Repair()
						watchLeases(s)
						err := s.Incumbent.Raft().LeadershipTransferToServer(target.ID, target.Addr).Error()
						time.Sleep(3 * time.Second)
						if moved := s.Leader() == target && s.Term() == s.IncumbentTerm+1; !moved && !stock {
							s.Errorf("the transfer failed, or took more than a term: %v", err)
						} else if moved && err == nil {
							inTime++
						}
					})
					return inTime
				}
				if plugin, stock := successes(false), successes(true); plugin < stock {
					t.Errorf("%d transfers succeeded in one term; with stock %d", plugin, stock)
				}
			})
		}
	}
}

// Raft would refuse writes for its ElectionTimeout, which is 5 s here.
func TestTargetThatDiesBeforeItAsksForVotesIsNotWaitedFor(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(*node){"killed": (*node).Kill, "without power": (*node).Crash} {
		t.Run(name, func(t *testing.T) {
			harness.WantOutages(t, 2, options{Raft: simcluster.Multiply(5)}, 500*ms, func(s *Sim) {
				target := s.Follower()
				target.Disk.SetLatency(20 * ms) // it stores its term before it asks
				s.Incumbent.Raft().LeadershipTransferToServer(target.ID, target.Addr)
				s.Eventually(time.Second, "the target stands", func() bool { return target.Raft().State() == raft.Candidate })
				time.Sleep(5 * ms)
				fail(target)
				time.Sleep(5 * ms)
				if s.Incumbent.Raft().CurrentTerm() != s.IncumbentTerm || s.Incumbent.Write("k", "v", ms) == nil {
					s.Fatal("the leader is not waiting for the target")
				}
			})
		})
	}
}

// Raft's own timers would take longer to replace the leader than raft takes to give up the transfer.
func TestLeaderOutwaitsADeadTargetWhereSuccessionLacksAQuorum(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 3, options{Prepare: stockUpTo(1)}, func(s *Sim) {
		crown(s, s.Nodes[1])
		target := s.Nodes[2]
		target.Disk.SetLatency(20 * ms)
		s.Incumbent.Raft().LeadershipTransferToServer(target.ID, target.Addr)
		s.Eventually(time.Second, "the target stands", func() bool { return target.Raft().State() == raft.Candidate })
		time.Sleep(5 * ms)
		target.Kill()
		s.Eventually(1100*ms, "the leader commits", func() bool { return s.Incumbent.Write("k", "v", 100*ms) == nil })
	})
}

// The target assumes a long promise at its start, which the voters cannot lift while one of them is away.
func TestTransferToAVoterThatHasJustRestartedIsNotHeldUp(t *testing.T) {
	t.Parallel()
	slowToTune := func(_ *node, cfg *dynatune.Config) { cfg.Tuning.MinSamples = 1000 }
	for name, tc := range map[string]struct {
		opts     options
		down, up time.Duration
	}{
		"given keys":          {},
		"before it has tuned": {opts: options{RTT: 20 * ms, Plugin: slowToTune}, up: 300 * ms},
		"agreed keys":         {opts: options{Plugin: keyless}},
		"on a message bus":    {opts: onBus(subject, options{})},
		"far apart":           {opts: options{RTT: 60 * ms}, down: time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.QuickOnlyIf(t, name == "given keys")
			tc.opts.Voters, tc.opts.Raft = 5, simcluster.Multiply(5)
			harness.Trials(t, 3, tc.opts, func(s *Sim) {
				target, away := s.Followers()[0], s.Followers()[1]
				away.Crash()
				target.Stop()
				time.Sleep(tc.down)
				target.Restart()
				time.Sleep(tc.up)
				s.Incumbent.Inner().CloseStreams()
				s.Incumbent.Raft().LeadershipTransferToServer(target.ID, target.Addr)
				if election, took := s.Successor(); election.Node != target || took > 150*ms+10*tc.opts.RTT {
					s.Errorf("%s won after %v", election.Node.ID, took)
				}
			})
		})
	}
}

// A server that stood by TimeoutNow and lost stays a candidate while it follows the winner.
func TestTransferReachesTheLoserOfAnElection(t *testing.T) {
	t.Parallel()
	var losers int
	harness.Trials(t, 40, options{RTT: 60 * ms, Raft: simcluster.Multiply(5)}, func(s *Sim) {
		s.Steady()
		s.Incumbent.Kill()
		time.Sleep(s.Between(20*ms, 35*ms))
		s.Incumbent.Restart()
		won, _ := s.Successor()
		time.Sleep(time.Second)
		for _, n := range s.Without(won.Node) {
			if n.Raft().State() != raft.Candidate {
				continue
			}
			losers++
			began := time.Now()
			err := won.Node.Raft().LeadershipTransferToServer(n.ID, n.Addr).Error()
			if s.Outage(); err != nil || s.Leader() != n || time.Since(began) > time.Second {
				s.Errorf("the transfer ended with %v, and writes waited for %v", err, time.Since(began))
			}
			return
		}
	})
	if t.Log(losers); losers == 0 && !harness.Quick() {
		t.Error("no election had a loser")
	}
}

func TestSlowNotifyChCostsNoMoreElectionsThanWithStock(t *testing.T) {
	t.Parallel()
	var elections [2]int
	var stalled [2]time.Duration
	for side, stock := range []bool{false, true} {
		var gaps commitGaps
		var notify []chan bool
		harness.Trials(t, 5, options{Stock: stock, Committed: gaps.note, Raft: func(n *node, conf *raft.Config) {
			notify = append(notify[:n.Index], make(chan bool, 1))
			conf.NotifyCh = notify[n.Index]
		}}, func(s *Sim) {
			for _, ch := range notify {
				s.Go(ms, func(int) {
					if len(ch) > 0 {
						<-ch
						time.Sleep(8 * time.Second)
					}
				})
			}
			s.Steady()
			gaps.take()
			before := len(s.Elections())
			for range 3 {
				if leader := s.Leader(); leader != nil {
					leader.Raft().LeadershipTransfer()
				}
				time.Sleep(time.Second)
			}
			time.Sleep(time.Minute)
			elections[side] += len(s.Elections()) - before
			stalled[side] += gaps.take()
		})
	}
	if t.Logf("plugin and stock: %v elections, longest gaps in all %v", elections, stalled); elections[0] > elections[1]+5 {
		t.Fail()
	}
}

// A TimeoutNow names no term, and TCP repeats it for as long as its target is down.
func TestTimeoutNowOfAFormerLeaderDeposesNobody(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		former := s.Incumbent
		s.Must(former.Raft().LeadershipTransfer().Error())
		s.Resettle()
		late := &raft.TimeoutNowRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(former.ID)}}
		for _, n := range s.Without(former) {
			if former.Impostor().TimeoutNow(n.ID, n.Addr, late, new(raft.TimeoutNowResponse)) == nil {
				s.Errorf("%s has accepted it", n.ID)
			}
		}
		time.Sleep(3 * time.Second)
		s.WantNoElection()
	})
}
