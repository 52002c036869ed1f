package scenario

import (
	"fmt"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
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
	s.Must(candidate.Impostor().RequestVote(voter.ID, voter.Addr, req, &resp))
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
			s.Must(s.Incumbent.Impostor().TimeoutNow(f.ID, f.Addr, &raft.TimeoutNowRequest{RPCHeader: header}, new(raft.TimeoutNowResponse)))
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
		s.Must(candidate.Impostor().AppendEntries(voter.ID, voter.Addr, raftfacts.Heartbeat(header, s.IncumbentTerm), &resp))
		if promise, _, _ := raftfacts.Promise(&resp); !<-granted || promise > 0 {
			s.Errorf("it promised %v, or did not vote", promise)
		}
	})
}

// The voter promised in a term that it never stored, so after its restart the
// leader before that one looks like the latest.
func TestFormerLeaderCannotFreeARestartedVoter(t *testing.T) {
	t.Parallel()
	floor := func(_ *node, cfg *dynatune.Config) { cfg.Tuning.Floor = 500 * ms }
	harness.Trials(t, 10, options{Voters: 5, Plugin: floor}, func(s *Sim) {
		former, voter := s.Incumbent, s.Followers()[3]
		voter.Disk.Hang()
		s.Must(former.Write("k", "old", time.Second))
		s.Split(former)
		election, _ := s.Successor()
		s.Incumbent, s.IncumbentTerm = election.Node, election.Term
		time.Sleep(3 * time.Second)
		rival := s.Without(former, voter, s.Incumbent)[0]
		s.Split(rival)
		time.Sleep(s.Between(time.Second, 3*time.Second))
		if !s.Incumbent.Transport().HasLease() || voter.Raft().CurrentTerm() >= s.IncumbentTerm {
			s.Fatal("the lease does not rest on a promise in a term that is not stored")
		}

		s.Split(voter)
		voter.Kill()
		voter.Restart()
		watchLeases(s)
		s.Reconnect(voter, former)
		time.Sleep(150 * ms)
		s.Reconnect(voter, rival)
		s.Reconnect(former, rival)
		rival.Inner().CloseStreams()
		if _, took := askVote(s, rival, voter, false); s.Incumbent.Transport().HasLease() {
			s.Errorf("the voter answered after %v, while the lease rested on it", took)
		}
	})
}

func TestLeaderCutOffAfterModeSwitchesPassesNoReadGuard(t *testing.T) {
	t.Parallel()
	on := func(s *Sim, n *node) { s.Must(n.Transport().SetMode(dynatune.ModeOn)) }
	// The leader's time-outs are Consul's; the others' are multiplied as given.
	for _, factor := range []float64{5, 1} {
		for _, from := range []dynatune.Mode{dynatune.ModeObserve, dynatune.ModeOff} {
			for _, wait := range []time.Duration{1300 * ms, 2200 * ms, 3500 * ms} {
				t.Run(fmt.Sprint("×", factor, "/", from, "/", wait), func(t *testing.T) {
					harness.QuickOnlyIf(t, factor == 5 && from == dynatune.ModeObserve && wait == 2200*ms)
					t.Parallel()
					opts := options{NonVoters: 2, Raft: simcluster.Multiply(factor), Plugin: func(_ *node, cfg *dynatune.Config) { cfg.Mode = from }}
					harness.Trials(t, 3, opts, func(s *Sim) {
						rc := s.Incumbent.Watcher().ReloadableConfig()
						rc.HeartbeatTimeout, rc.ElectionTimeout = 5*time.Second, 5*time.Second
						s.Must(s.Incumbent.Watcher().ReloadConfig(rc))
						on(s, s.Incumbent)
						time.Sleep(3 * time.Second)
						for _, n := range s.Followers() {
							on(s, n)
						}
						time.Sleep(wait)
						s.Split(s.Incumbent, s.Nodes[3], s.Nodes[4])
						s.Successor()
						wantDeposed(s, func() {})
					})
				})
			}
		}
	}
}

// A slow answer counts for more than 2 s, so a voter that is switched on must keep
// all that raft's loyalty stood for.
func TestVoterSwitchedOnAfterASlowAnswerKeepsItsPromise(t *testing.T) {
	t.Parallel()
	observe := func(_ *node, cfg *dynatune.Config) { cfg.Mode = dynatune.ModeObserve }
	harness.Trials(t, 10, options{NonVoters: 2, Raft: simcluster.Multiply(5), Plugin: observe}, func(s *Sim) {
		s.Must(s.Incumbent.Transport().SetMode(dynatune.ModeOn))
		s.SetRTT(1600 * ms)
		time.Sleep(s.Between(2*time.Second, 4*time.Second))
		s.SetRTT(ms)
		time.Sleep(810 * ms)
		for _, n := range s.Followers() {
			s.Must(n.Transport().SetMode(dynatune.ModeOn))
		}
		time.Sleep(2 * time.Second)
		s.Split(s.Incumbent, s.Nodes[3], s.Nodes[4])
		s.Successor()
		wantDeposed(s, func() {})
	})
}

// Off UDP a voter offers promises that are longer than a restart would assume.
func TestRestartOfAVoterOffUDPAllowsNoStaleRead(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 3, options{NonVoters: 2, Raft: simcluster.Multiply(5), Plugin: noCarrier}, func(s *Sim) {
		voter, rival := s.Followers()[0], s.Followers()[1]
		s.Net.Isolate(voter.Host, simnet.UDP)
		s.Sever(s.Incumbent, rival)
		time.Sleep(10 * time.Second)
		s.Split(s.Incumbent, s.Nodes[3], s.Nodes[4])
		voter.Kill()
		voter.Restart()
		rival.Inner().CloseStreams()
		if granted, _ := askVote(s, rival, voter, false); !granted {
			s.Fatal("the vote was refused")
		}
		wantDeposed(s, func() {})
	})
}

func TestRequestThatRaftRejectsHasNoEffect(t *testing.T) {
	t.Parallel()
	for _, version := range []raft.ProtocolVersion{raft.ProtocolVersionMax + 1, raft.ProtocolVersionMax - 2} {
		harness.Simulate(t, options{}, func(s *Sim) {
			from, to := s.Followers()[0], s.Followers()[1]
			header := raft.RPCHeader{ProtocolVersion: version, ID: []byte(from.ID), Addr: []byte(from.Addr)}
			trans, term := from.Inner(), s.IncumbentTerm+5
			for name, send := range map[string]func() error{
				"a vote request": func() error {
					return trans.RequestVote(to.ID, to.Addr, &raft.RequestVoteRequest{RPCHeader: header, Term: term}, new(raft.RequestVoteResponse))
				},
				"an append": func() error {
					return trans.AppendEntries(to.ID, to.Addr, &raft.AppendEntriesRequest{RPCHeader: header, Term: term, LeaderCommitIndex: 1}, new(raft.AppendEntriesResponse))
				},
				"a heartbeat": func() error {
					return trans.AppendEntries(to.ID, to.Addr, &raft.AppendEntriesRequest{RPCHeader: header, Term: term}, new(raft.AppendEntriesResponse))
				},
			} {
				began := time.Now()
				if err := send(); err == nil || err.Error() != raft.ErrUnsupportedProtocol.Error() || time.Since(began) > 5*ms {
					s.Errorf("%s of version %d: %v after %v", name, version, err, time.Since(began))
				}
				time.Sleep(200 * ms)
				if status := to.Transport().Status(); !status.Armed || !s.Undisturbed() {
					s.Fatalf("after %s of version %d: %+v", name, version, status)
				}
			}
		})
	}
	t.Run("a candidate that is no member", func(t *testing.T) {
		harness.Simulate(t, options{}, func(s *Sim) {
			outsider := s.Add()
			outsider.Start()
			if granted, took := askVote(s, outsider, s.Heir(), false); granted || took > 5*ms {
				s.Errorf("granted %v after %v", granted, took)
			}
		})
	})
}
