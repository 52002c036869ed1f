package dynatune_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/simnet"
)

func TestSlowElectionIsNotOutbid(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		voters, fast int
		write        time.Duration
	}{{3, 0, 120 * ms}, {3, 0, 200 * ms}, {3, 0, 300 * ms}, {5, 0, 150 * ms}, {5, 2, 100 * ms}, {5, 2, 300 * ms}} {
		t.Run(fmt.Sprintf("%+v", tc), func(t *testing.T) {
			trials(t, 5, options{Voters: tc.voters}, func(s *sim) {
				for _, n := range s.Followers()[tc.fast:] {
					n.Disk.SetLatency(tc.write)
				}
				s.leader.Crash()
				s.outage()
				time.Sleep(2 * time.Second)
				if s.Term() != s.term+1 {
					s.Errorf("it took %d terms", s.Term()-s.term)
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
		trials(t, 5, options{Voters: voters}, func(s *sim) {
			followers, configured := s.Followers(), raft.DefaultConfig().HeartbeatTimeout
			for _, n := range followers {
				n.Disk.SetLatency(300 * ms)
				s.eventually(10*time.Second, "its time-out is tuned", func() bool { return n.Raft().ReloadableConfig().HeartbeatTimeout < configured })
			}
			s.leader.Crash()
			time.Sleep(200 * ms)
			for _, n := range followers {
				if got := n.Raft().ReloadableConfig().HeartbeatTimeout; got != configured {
					s.Errorf("%s gives the election %v, want %v", n.ID, got, configured)
				}
			}
		})
	}
}

func TestFault19TransferWithSlowDisks(t *testing.T) {
	t.Parallel()
	for _, voters := range []int{3, 5} {
		trials(t, 5, options{Voters: voters}, func(s *sim) {
			for _, n := range s.Nodes {
				n.Disk.SetLatency(150 * ms)
			}
			target := s.follower()
			s.leader.Raft().LeadershipTransferToServer(target.ID, target.Addr)
			time.Sleep(4 * time.Second)
			if s.Leader() != target || s.Term() != s.term+1 {
				s.Errorf("it took %d terms, and %s is a %v", s.Term()-s.term, target.ID, target.Raft().State())
			}
		})
	}
}

func TestWithoutUDPNoVoteIsHeldForADeadLeader(t *testing.T) {
	t.Parallel()
	trials(t, 20, options{}, func(s *sim) {
		for _, n := range s.Nodes {
			s.Net.Isolate(n.Host, simnet.UDP)
		}
		time.Sleep(2 * time.Second)
		s.leader.Crash()
		s.eventually(10*time.Second, "an election", func() bool { return s.Term() > s.term })
		if election, took := s.successor(); election.Term == s.term+1 && took > 10*ms {
			s.Errorf("the votes took %v", took)
		}
	})
}

func TestWithoutPreVoteRaftKeepsItsTimer(t *testing.T) {
	t.Parallel()
	for _, opts := range []options{
		{Raft: func(_ *node, conf *raft.Config) { conf.PreVoteDisabled = true }},
		{Wrap: func(_ *node, inner *raft.NetworkTransport) raft.Transport { return noPreVote{inner} }},
	} {
		simulate(t, opts, func(s *sim) {
			time.Sleep(time.Second)
			s.wantTimeouts("follower", s.follower().Raft().ReloadableConfig(), time.Second, time.Second)
		})
	}
}

func TestBusyFollowerAnswersANewLeader(t *testing.T) {
	t.Parallel()
	simulate(t, options{}, func(s *sim) {
		next, busy := s.Followers()[0], s.Followers()[1]
		busy.Disk.Hang()
		s.must(s.leader.Write("k", "v", time.Second))
		s.must(s.leader.Raft().LeadershipTransferToServer(next.ID, next.Addr).Error())
		time.Sleep(2 * time.Second)
		s.leader.Crash()
		time.Sleep(20 * time.Second)
		s.wantGuardsPass(next)
	})
}

func TestNoLeaseFromASoleVoter(t *testing.T) {
	t.Parallel()
	simulate(t, options{Voters: 2}, func(s *sim) {
		s.Net.Cut(s.follower().Host, s.leader.Host, simnet.TCP)
		s.leader.Raft().RemoveServer(s.leader.ID, 0, 0)
		time.Sleep(20 * ms)
		if s.leader.Raft().State() != raft.Leader || s.leader.Transport().HasLease() {
			s.Errorf("it is a %v, and HasLease is %v", s.leader.Raft().State(), s.leader.Transport().HasLease())
		}
	})
}

func TestLoserForgetsAWinnerThatFailed(t *testing.T) {
	t.Parallel()
	for _, stock := range []bool{false, true} {
		simulate(t, options{Stock: stock}, func(s *sim) {
			loser, other := s.Followers()[0], s.Followers()[1]
			s.split(loser)
			client := s.Add()
			client.Stock = true
			client.Start()
			from := func(n *node) raft.RPCHeader {
				return raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(n.ID), Addr: []byte(n.Addr)}
			}
			trans := client.Inner()
			s.must(trans.TimeoutNow(loser.ID, loser.Addr, &raft.TimeoutNowRequest{RPCHeader: from(s.leader)}, new(raft.TimeoutNowResponse)))
			winner := &raft.AppendEntriesRequest{RPCHeader: from(s.leader), Term: s.term + 1, PrevLogEntry: 1, PrevLogTerm: 1}
			s.must(trans.AppendEntries(loser.ID, loser.Addr, winner, new(raft.AppendEntriesResponse)))
			time.Sleep(5 * time.Second)

			var resp raft.RequestPreVoteResponse
			req := &raft.RequestPreVoteRequest{RPCHeader: from(other), Term: s.term + 2, LastLogTerm: s.term + 1}
			s.must(trans.RequestPreVote(loser.ID, loser.Addr, req, &resp))
			time.Sleep(5 * time.Second)
			if term := loser.Raft().CurrentTerm(); resp.Granted == stock || term != s.term+1 {
				s.Errorf("stock %v: granted %v, and the term went from %d to %d", stock, resp.Granted, s.term+1, term)
			}
		})
	}
}
