package scenario

import (
	"fmt"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func TestSlowElectionIsNotOutbid(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		voters, fast int
		write        time.Duration
	}{{3, 0, 120 * ms}, {3, 0, 200 * ms}, {3, 0, 300 * ms}, {5, 0, 150 * ms}, {5, 2, 100 * ms}, {5, 2, 300 * ms}} {
		t.Run(fmt.Sprintf("%+v", tc), func(t *testing.T) {
			harness.Trials(t, 5, options{Voters: tc.voters}, func(s *Sim) {
				for _, n := range s.Followers()[tc.fast:] {
					n.Disk.SetLatency(tc.write)
				}
				s.Incumbent.Crash()
				s.Outage()
				time.Sleep(2 * time.Second)
				if s.Term() != s.IncumbentTerm+1 {
					s.Errorf("it took %d terms", s.Term()-s.IncumbentTerm)
				}
			})
		})
	}
}

// Raft stores its own vote before it asks the voters that come after it in the configuration.
func TestSlowCandidateDoesNotOutbidItself(t *testing.T) {
	t.Parallel()
	for _, voters := range []int{1, 3} {
		slow := func(n *node, _ *raft.NetworkTransportConfig) { n.Disk.SetLatency(150 * ms) }
		harness.Trials(t, 5, options{Voters: voters, Network: slow}, func(s *Sim) {
			if restartAll(s); s.Term() != s.IncumbentTerm+1 {
				s.Errorf("%d voters took %d terms", voters, s.Term()-s.IncumbentTerm)
			}
		})
	}
}

// The first in line takes so long that the second stands too. The rest must then wait for the second.
func TestVotersThatTireOfASlowSuccessorDoNotAllStand(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 3, options{Voters: 5}, func(s *Sim) {
		crown(s, s.Nodes[2])
		for _, n := range s.Nodes {
			n.Disk.SetLatency(300 * ms)
		}
		if took := s.Failover(); s.Term() > s.IncumbentTerm+2 {
			s.Errorf("it took %d terms and %v", s.Term()-s.IncumbentTerm, took)
		}
	})
}

func TestWithoutUDPNoVoteIsHeldForADeadLeader(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 20, options{Plugin: noCarrier}, func(s *Sim) {
		for _, n := range s.Nodes {
			s.Net.Isolate(n.Host, simnet.UDP)
		}
		time.Sleep(2 * time.Second)
		s.Incumbent.Crash()
		s.Eventually(10*time.Second, "an election", func() bool { return s.Term() > s.IncumbentTerm })
		if election, took := s.Successor(); election.Term == s.IncumbentTerm+1 && took > 10*ms {
			s.Errorf("the votes took %v", took)
		}
	})
}

func TestBusyFollowerAnswersANewLeader(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		next, busy := s.Followers()[0], s.Followers()[1]
		busy.Disk.Hang()
		s.Must(s.Incumbent.Write("k", "v", time.Second))
		s.Must(s.Incumbent.Raft().LeadershipTransferToServer(next.ID, next.Addr).Error())
		time.Sleep(2 * time.Second)
		s.Incumbent.Crash()
		time.Sleep(20 * time.Second)
		wantGuardsPass(s, next)
	})
}

func TestNoLeaseFromASoleVoter(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Voters: 2}, func(s *Sim) {
		s.Net.Cut(s.Follower().Host, s.Incumbent.Host, simnet.TCP)
		s.Incumbent.Raft().RemoveServer(s.Incumbent.ID, 0, 0)
		time.Sleep(20 * ms)
		if s.Incumbent.Raft().State() != raft.Leader || s.Incumbent.Transport().HasLease() {
			s.Errorf("it is a %v, and HasLease is %v", s.Incumbent.Raft().State(), s.Incumbent.Transport().HasLease())
		}
	})
}

func TestLoserForgetsAWinnerThatFailed(t *testing.T) {
	t.Parallel()
	for _, stock := range []bool{false, true} {
		harness.Simulate(t, options{Stock: stock}, func(s *Sim) {
			loser, other := s.Followers()[0], s.Followers()[1]
			s.Split(loser)
			client := s.Add()
			client.Stock = true
			client.Start()
			from := func(n *node) raft.RPCHeader {
				return raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(n.ID), Addr: []byte(n.Addr)}
			}
			trans := client.Impostor()
			s.Must(trans.TimeoutNow(loser.ID, loser.Addr, &raft.TimeoutNowRequest{RPCHeader: from(s.Incumbent)}, new(raft.TimeoutNowResponse)))
			winner := &raft.AppendEntriesRequest{RPCHeader: from(s.Incumbent), Term: s.IncumbentTerm + 1, PrevLogEntry: 1, PrevLogTerm: 1}
			s.Must(trans.AppendEntries(loser.ID, loser.Addr, winner, new(raft.AppendEntriesResponse)))
			time.Sleep(5 * time.Second)

			var resp raft.RequestPreVoteResponse
			req := &raft.RequestPreVoteRequest{RPCHeader: from(other), Term: s.IncumbentTerm + 2, LastLogTerm: s.IncumbentTerm + 1}
			s.Must(trans.RequestPreVote(loser.ID, loser.Addr, req, &resp))
			time.Sleep(5 * time.Second)
			if term := loser.Raft().CurrentTerm(); resp.Granted == stock || term != s.IncumbentTerm+1 {
				s.Errorf("stock %v: granted %v, and the term went from %d to %d", stock, resp.Granted, s.IncumbentTerm+1, term)
			}
		})
	}
}

func TestOnlyALeaderThatHandsOverCountsAsResigned(t *testing.T) {
	t.Parallel()
	transfer := func(s *Sim) { s.Must(s.Incumbent.Raft().LeadershipTransfer().Error()) }
	for name, tc := range map[string]struct {
		event    func(*Sim)
		resigned uint64
	}{
		"it shuts down":          {func(s *Sim) { s.Incumbent.Stop() }, 1},
		"it transfers":           {transfer, 1},
		"it transfers and stops": {func(s *Sim) { transfer(s); s.Incumbent.Stop() }, 1},
		"its disk is full":       {func(s *Sim) { s.Incumbent.Disk.Fail() }, 1},
		"it is killed":           {func(s *Sim) { s.Incumbent.Kill() }, 0},
		"its followers freeze":   {func(s *Sim) { s.Pause(6*time.Second, s.Followers()...) }, 0},
		"it hears no answer": {func(s *Sim) {
			for _, f := range s.Followers() {
				s.Net.Cut(f.Host, s.Incumbent.Host, simnet.Both)
			}
		}, 0},
	} {
		for _, opts := range []options{{Voters: 3}, {Voters: 5, RTT: 20 * ms}} {
			t.Run(fmt.Sprint(name, "/", opts.Voters), func(t *testing.T) {
				harness.QuickOnlyIf(t, opts.Voters == 3)
				t.Parallel()
				harness.Trials(t, 3, opts, func(s *Sim) {
					s.Steady()
					tc.event(s)
					s.Successor()
					time.Sleep(time.Second)
					for _, n := range s.Without(s.Incumbent) {
						status := n.Transport().Status()
						if status.Counters.Causes.Resigned != tc.resigned || (status.LastCause == heartbeat.CauseResigned) != (tc.resigned > 0) {
							s.Errorf("%s counts %+v, and the last cause is %q", n.ID, status.Counters.Causes, status.LastCause)
						}
					}
					if got := s.Incumbent.Transport().Status().Counters.Causes.Resigned; got > 0 {
						s.Errorf("the leader counts %d resignations of its own", got)
					}
				})
			})
		}
	}
}

// The leader wakes while its successor writes its term, gives the other voter one more
// entry, and steps down on the successor's answer. The successor is then refused.
func TestLeaderThatWakesDuringTheElectionCostsNoStockTimeout(t *testing.T) {
	t.Parallel()
	var took harness.Durations
	harness.Trials(t, 20, options{}, func(s *Sim) {
		for _, n := range s.Nodes {
			n.Disk.SetLatency(10 * ms)
		}
		s.Steady()
		began := time.Now()
		s.Pause(s.Between(50*ms, 75*ms), s.Incumbent)
		time.Sleep(100 * ms)
		s.Outage()
		took = append(took, time.Since(began))
	})
	wantAtMost(t, took, 900*ms)
}

// The dead leader's last entries arrive once the successor has stood. They end its
// suspicion, and put the other voter's log ahead.
func TestLateEntriesOfADeadLeaderCostNoStockTimeout(t *testing.T) {
	t.Parallel()
	var took harness.Durations
	harness.Trials(t, 40, options{}, func(s *Sim) {
		for _, n := range s.Nodes {
			n.Disk.SetLatency(20 * ms)
		}
		s.Busy()
		for _, f := range s.Followers() {
			s.Net.SetLink(s.Incumbent.Host, f.Host, simnet.Link{Delay: s.Between(45*ms, 75*ms)})
		}
		time.Sleep(12 * ms)
		for _, n := range s.Nodes {
			if status := n.Transport().Status(); !status.Armed {
				s.Fatal(n.ID, " is not armed: ", status.Reason)
			}
		}
		s.Incumbent.Kill()
		for _, f := range s.Without(s.Incumbent) {
			s.Net.SetLink(s.Incumbent.Host, f.Host, simnet.Link{Delay: ms / 2})
		}
		_, d := s.Successor()
		took = append(took, d)
	})
	wantAtMost(t, took, 900*ms)
}

func TestAnotherTakesOverIfThePreferredSuccessorFails(t *testing.T) {
	t.Parallel()
	dies := func(after time.Duration) func(*Sim, *node) {
		return func(_ *Sim, heir *node) {
			heir.Raft().RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
				if o.Data == raft.Candidate {
					time.AfterFunc(after, heir.Crash)
				}
				return false
			}))
		}
	}
	for name, tc := range map[string]struct {
		voters int
		fault  func(*Sim, *node)
	}{
		"its log store fails":   {5, func(_ *Sim, heir *node) { heir.Disk.Fail() }},
		"its disk hangs":        {5, func(_ *Sim, heir *node) { heir.Disk.SetLatency(20 * time.Second) }},
		"it dies first":         {5, func(_ *Sim, heir *node) { heir.Crash() }},
		"it dies as it stands":  {5, dies(time.Nanosecond)},
		"it dies after it asks": {5, dies(ms / 4)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			plugin, stock := harness.Versus(t, 10, options{Voters: tc.voters}, func(s *Sim) time.Duration {
				heir := s.Heir()
				tc.fault(s, heir)
				s.Incumbent.Crash()
				took := s.Outage()
				if s.Plugin() && name != "it dies first" && heir.Transport().Status().Counters.Successions == 0 {
					s.Errorf("%s was not the preferred successor", heir.ID)
				}
				return took
			})
			if plugin.Max() > stock.Mean() {
				t.Errorf("writes were down for up to %v; with stock for %v on average", plugin.Max(), stock.Mean())
			}
		})
	}
}
