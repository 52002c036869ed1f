package scenario

import (
	"fmt"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// A server whose log is full still stores terms and votes, so it can win an election.
func TestServersWithFullDisksDoNotTradeTheLead(t *testing.T) {
	t.Parallel()
	byIndex := func(n *node, cfg *dynatune.Config) { cfg.Priority = -n.Index }
	for name, tc := range map[string]struct {
		opts  options
		heirs int // how many of the first in line have full disks too
		limit time.Duration
	}{
		"five voters":   {options{Voters: 5}, 1, 500 * ms},
		"seven voters":  {options{Voters: 7}, 2, 500 * ms},
		"far apart":     {options{Voters: 5, RTT: 40 * ms}, 1, time.Second},
		"by priority":   {options{Voters: 5, Plugin: byIndex}, 1, 500 * ms},
		"agreed keys":   {options{Voters: 5, Plugin: keyless}, 1, 500 * ms},
		"only a leader": {options{}, 0, 100 * ms},
	} {
		for _, latency := range []time.Duration{0, 5 * ms} {
			t.Run(fmt.Sprint(name, "/", latency), func(t *testing.T) {
				harness.QuickOnlyIf(t, name == "five voters")
				t.Parallel()
				var took harness.Durations
				harness.Trials(t, 3, tc.opts, func(s *Sim) {
					s.Steady()
					for _, n := range append(s.Followers()[:tc.heirs], s.Incumbent) {
						n.Disk.SetLatency(latency)
						n.Disk.Fail()
					}
					outage, _ := s.AwaitWrite(10 * time.Second)
					took = append(took, outage)
					led := map[*node]bool{}
					for _, e := range s.Elections() {
						if e.Term >= s.IncumbentTerm && led[e.Node] {
							s.Fatalf("%s led again in term %d; no write for %v", e.Node.ID, e.Term, outage)
						}
						led[e.Node] = e.Term >= s.IncumbentTerm
					}
				})
				wantAtMost(t, took, tc.limit)
			})
		}
	}
}

// failAsLeader has the leader's disk refuse one write, and waits for the next leader.
func failAsLeader(s *Sim) *node {
	s.Helper()
	failed := s.Incumbent
	failed.Disk.Fail()
	failed.Raft().Barrier(0)
	s.Successor()
	failed.Disk.Repair()
	s.Resettle()
	return failed
}

func TestAFailedLeaderGoesLastForAWhile(t *testing.T) {
	t.Parallel()
	byIndex := options{Plugin: func(n *node, cfg *dynatune.Config) { cfg.Priority = -n.Index }}
	// The favourite, which has the highest priority, is made to lead and to fail.
	demote := func(s *Sim) (favourite, other *node) {
		if favourite = s.Nodes[0]; s.Incumbent != favourite {
			s.Must(s.Incumbent.Raft().LeadershipTransferToServer(favourite.ID, favourite.Addr).Error())
			s.Resettle()
		}
		failAsLeader(s)
		return favourite, s.Without(favourite, s.Incumbent)[0]
	}
	wantSuccessor := func(s *Sim, want *node) {
		s.Helper()
		s.Incumbent.Crash()
		if election, took := s.Successor(); election.Node != want || took > 60*ms {
			s.Errorf("%s won after %v, want %s", election.Node.ID, took, want.ID)
		}
	}
	t.Run("it goes last, at no cost in time", func(t *testing.T) {
		harness.Trials(t, 3, byIndex, func(s *Sim) {
			_, other := demote(s)
			wantSuccessor(s, other)
		})
	})
	t.Run("it stands at once if no other can win", func(t *testing.T) {
		harness.Trials(t, 3, byIndex, func(s *Sim) {
			favourite, other := demote(s)
			s.Net.Cut(s.Incumbent.Host, other.Host, simnet.TCP)
			s.Must(s.Incumbent.Write("k", "v", time.Second))
			wantSuccessor(s, favourite)
		})
	})
	t.Run("it gets its place back", func(t *testing.T) {
		harness.NeedsFullRun(t)
		harness.Simulate(t, byIndex, func(s *Sim) {
			favourite, _ := demote(s)
			time.Sleep(time.Minute)
			wantSuccessor(s, favourite)
		})
	})
	t.Run("the one that failed longest ago goes first", func(t *testing.T) {
		harness.Trials(t, 3, byIndex, func(s *Sim) {
			first, second := failAsLeader(s), failAsLeader(s)
			if failAsLeader(s); s.Incumbent != first {
				s.Fatalf("%s leads, want %s", s.Incumbent.ID, first.ID)
			}
			wantSuccessor(s, second)
		})
	})
}

func TestLeadersThatKeepSteppingDownCauseNoStormOfElections(t *testing.T) {
	t.Parallel()
	t.Run("heartbeats too rare for the lease", func(t *testing.T) {
		rare := func(_ *node, conf *raft.Config) {
			conf.HeartbeatTimeout, conf.ElectionTimeout, conf.CommitTimeout = 30*time.Second, 30*time.Second, 30*time.Second
			conf.LeaderLeaseTimeout = time.Second
		}
		harness.Boot(t, options{Raft: rare}, func(s *Sim) {
			election, ok := s.AwaitElection(0, 5*time.Minute)
			if !ok {
				s.Fatal("no leader")
			}
			s.Incumbent, s.IncumbentTerm = election.Node, election.Term
			time.Sleep(time.Minute)
			s.WantNoElection()
			s.WantFailoverWithin(60 * ms)
		})
	})
	t.Run("no disk takes a write", func(t *testing.T) {
		harness.Simulate(t, options{}, func(s *Sim) {
			for _, n := range s.Nodes {
				n.Disk.Fail()
			}
			s.Incumbent.Raft().Barrier(0)
			time.Sleep(20 * time.Second)
			if terms := s.Term() - s.IncumbentTerm; terms > 30 {
				s.Errorf("%d terms in 20 s", terms)
			}
			for _, n := range s.Nodes {
				n.Disk.Repair()
			}
			s.Resettle()
			s.WantFailoverWithin(60 * ms)
		})
	})
}
