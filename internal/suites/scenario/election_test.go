package scenario

import (
	"fmt"
	"testing"
	"time"

	"github.com/hashicorp/raft"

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

// A candidate may write three times before it asks for a vote. A voter whose tuned
// timer fired meanwhile could get its pre-vote, and stand in the same term.
func TestVotersWaitForASlowSuccessor(t *testing.T) {
	t.Parallel()
	for _, voters := range []int{3, 5} {
		harness.Trials(t, 5, options{Voters: voters}, func(s *Sim) {
			followers, configured := s.Followers(), raft.DefaultConfig().HeartbeatTimeout
			for _, n := range followers {
				n.Disk.SetLatency(300 * ms)
				s.Eventually(10*time.Second, "its time-out is tuned", func() bool { return n.Raft().ReloadableConfig().HeartbeatTimeout < configured })
			}
			s.Incumbent.Crash()
			time.Sleep(200 * ms)
			for _, n := range followers {
				if got := n.Raft().ReloadableConfig().HeartbeatTimeout; got != configured {
					s.Errorf("%s gives the election %v, want %v", n.ID, got, configured)
				}
			}
		})
	}
}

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
			trans := client.Inner()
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
