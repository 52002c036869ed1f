package scenario

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func reconnect(s *Sim, a, b *node) {
	s.Net.Heal(a.Host, b.Host, simnet.Both)
	s.Net.Heal(b.Host, a.Host, simnet.Both)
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
		reconnect(s, voter, former)
		time.Sleep(150 * ms)
		reconnect(s, voter, rival)
		reconnect(s, former, rival)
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

func TestStrangerAtAMembersAddressDoesNotCount(t *testing.T) {
	t.Parallel()
	for _, stock := range []bool{false, true} {
		t.Run(fmt.Sprint("it answers a deposed leader/stock=", stock), func(t *testing.T) {
			harness.Trials(t, 3, options{}, func(s *Sim) {
				s.Split(s.Incumbent)
				s.Incumbent.Host.Pause()
				election, _ := s.Successor()
				s.Must(election.Node.Write("k", "new", time.Second))
				stranger := s.Usurp(s.Without(s.Incumbent, election.Node)[0], stock)
				s.Sever(stranger, election.Node)
				reconnect(s, stranger, s.Incumbent)
				s.Incumbent.Inner().CloseStreams()
				wantDeposed(s, s.Incumbent.Host.Resume)
			})
		})
		t.Run(fmt.Sprint("it is all that a leader has left/stock=", stock), func(t *testing.T) {
			harness.Simulate(t, options{}, func(s *Sim) {
				followers := s.Followers()
				s.Split(followers[0])
				s.Usurp(followers[1], stock)
				ctx, cancel := context.WithTimeout(s.Context(), 2*time.Second)
				defer cancel()
				if s.Incumbent.Transport().VerifyLeader(ctx) == nil || s.Incumbent.Write("k", "v", time.Second) == nil {
					s.Error("the stranger's answer was counted")
				}
			})
		})
		t.Run(fmt.Sprint("it is asked for a vote/stock=", stock), func(t *testing.T) {
			harness.Simulate(t, options{}, func(s *Sim) {
				gone := s.Follower()
				s.Incumbent.Crash()
				s.Usurp(gone, stock)
				if election, ok := s.AwaitElection(s.IncumbentTerm, 20*time.Second); ok {
					s.Errorf("%s won with the stranger's vote", election.Node.ID)
				}
			})
		})
	}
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
