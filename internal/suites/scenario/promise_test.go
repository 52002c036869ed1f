package scenario

import (
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// askVote sends a vote request for the next term in the name of a candidate.
func askVote(s *Sim, candidate, voter *node, transfer bool) (granted bool, took time.Duration) {
	s.Helper()
	began := time.Now()
	req := &raft.RequestVoteRequest{
		RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(candidate.ID), Addr: []byte(candidate.Addr)},
		Term:      s.IncumbentTerm + 1, LastLogTerm: s.IncumbentTerm, LastLogIndex: 1 << 40, LeadershipTransfer: transfer,
	}
	var resp raft.RequestVoteResponse
	s.Must(candidate.Transport().Inner().RequestVote(voter.ID, voter.Addr, req, &resp))
	return resp.Granted, time.Since(began)
}

func TestVoterKeepsItsPromise(t *testing.T) {
	t.Parallel()
	// Even the transfer flag does not break a promise that the leader relies on:
	// it may stem from a TimeoutNow of long ago.
	for _, transfer := range []bool{false, true} {
		harness.Simulate(t, options{}, func(s *Sim) {
			followers := s.Followers()
			if granted, _ := askVote(s, followers[0], followers[1], transfer); granted {
				s.Error("the vote was granted under a live leader")
			}
			s.WantNoElection()
			wantGuardsPass(s, s.Incumbent)
		})
	}
}

func TestRestartedVoterAssumesAPromise(t *testing.T) {
	t.Parallel()
	for _, transfer := range []bool{false, true} {
		harness.Simulate(t, options{}, func(s *Sim) {
			followers := s.Followers()
			s.Split(s.Incumbent)
			s.Net.Isolate(followers[0].Host, simnet.UDP)
			followers[1].Kill()
			followers[1].Restart()
			followers[0].Transport().CloseStreams()
			if _, took := askVote(s, followers[0], followers[1], transfer); took < time.Second {
				s.Errorf("it answered after %v, before the longest promise could have run out", took)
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

func TestNoPromiseOrFastPathWhileAVoteIsCast(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 5, options{}, func(s *Sim) {
		candidate, voter := s.Followers()[0], s.Followers()[1]
		s.Split(candidate)
		s.Net.Heal(candidate.Host, voter.Host, simnet.TCP)
		s.Net.Heal(voter.Host, candidate.Host, simnet.TCP)
		voter.Disk.SetLatency(100 * ms)
		s.Net.Cut(s.Incumbent.Host, voter.Host, simnet.Both)
		time.Sleep(60 * ms)
		// The leader's heartbeats return while the voter writes its new term.
		time.AfterFunc(10*ms, func() { s.Net.Heal(s.Incumbent.Host, voter.Host, simnet.Both) })
		s.Go(ms, func(int) {
			if s.Incumbent.Raft().CurrentTerm() == s.IncumbentTerm && s.Incumbent.Transport().HasLease() {
				s.Error("the voter renewed its promise while it voted")
			}
		})
		if granted, _ := askVote(s, candidate, voter, false); !granted {
			s.Error("the vote was refused")
		}
		if term := voter.Raft().CurrentTerm(); term != s.IncumbentTerm+1 {
			s.Errorf("the voter is in term %d, want %d", term, s.IncumbentTerm+1)
		}
	})
}

// Raft's fast path rewrites the term if it finds a candidate. With a slow disk
// that write lands after the candidate's own, and the term goes back.
func TestFastPathAvoidsCandidates(t *testing.T) {
	t.Parallel()
	for name, upset := range map[string]func(*Sim, *node){
		"after a TimeoutNow": func(s *Sim, f *node) {
			header := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax}
			s.Must(s.Incumbent.Transport().Inner().TimeoutNow(f.ID, f.Addr, &raft.TimeoutNowRequest{RPCHeader: header}, new(raft.TimeoutNowResponse)))
		},
		"after raft's own timer": func(s *Sim, f *node) {
			s.Net.Cut(s.Incumbent.Host, f.Host, simnet.Both)
			s.Eventually(5*time.Second, "a candidate", func() bool { return f.Raft().State() == raft.Candidate })
			s.Net.HealAll()
		},
	} {
		t.Run(name, func(t *testing.T) {
			noPreVote := func(_ *node, conf *raft.Config) { conf.PreVoteDisabled = true }
			harness.Trials(t, 5, options{Raft: noPreVote}, func(s *Sim) {
				watchLeases(s)
				f := s.Follower()
				f.Disk.SetLatency(100 * ms)
				upset(s, f)
				time.Sleep(150 * ms)
				if term := f.Raft().CurrentTerm(); term != s.IncumbentTerm+1 {
					s.Errorf("the candidate is in term %d, want %d", term, s.IncumbentTerm+1)
				}
				s.Resettle()
			})
		})
	}
}

// The vote overrides raft's loyalty, since the voter had lost its leader when it came.
func TestVoterThatIsSwitchedOffMidVoteNamesNoLoyalty(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		candidate, voter := s.Followers()[0], s.Followers()[1]
		voter.Disk.SetLatency(400 * ms)
		s.Must(s.Incumbent.Write("k", "v", time.Second))
		s.Net.Cut(s.Incumbent.Host, voter.Host, simnet.Both)
		time.Sleep(60 * ms)
		granted := make(chan bool)
		go func() { ok, _ := askVote(s, candidate, voter, false); granted <- ok }()
		time.Sleep(10 * ms)
		s.Must(voter.Transport().SetMode(dynatune.ModeOff))

		header := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(s.Incumbent.ID), Addr: []byte(s.Incumbent.Addr)}
		var resp raft.AppendEntriesResponse
		s.Must(candidate.Inner().AppendEntries(voter.ID, voter.Addr, raftfacts.Heartbeat(header, s.IncumbentTerm), &resp))
		if promise, _, _ := raftfacts.Promise(&resp); !<-granted || promise > 0 {
			s.Errorf("it promised %v, or did not vote", promise)
		}
	})
}
