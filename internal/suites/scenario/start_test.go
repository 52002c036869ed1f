package scenario

import (
	"testing"
	"time"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// stockUpTo makes the first servers run without the plugin.
func stockUpTo(count int) func(*node) { return func(n *node) { n.Stock = n.Index < count } }

func TestNoRestartCausesAnElectionWhileTheLeaderIsWell(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		opts    options
		prepare func(*Sim)
	}{
		"a non-voter":    {opts: options{NonVoters: 1}},
		"agreed keys":    {opts: options{Plugin: keyless}},
		"far apart":      {opts: options{RTT: 400 * ms, Raft: simcluster.Multiply(5), Plugin: keyless}},
		"stock voters":   {opts: options{Voters: 5, Prepare: stockUpTo(2)}},
		"a stock leader": {options{Prepare: stockUpTo(1)}, func(s *Sim) { crown(s, s.Nodes[0]) }},
		"loss":           {options{Voters: 5}, func(s *Sim) { s.Net.SetLinks(simnet.Link{Delay: 5 * ms, Loss: 0.05}) }},
		"no UDP": {options{}, func(s *Sim) {
			for _, n := range s.Nodes {
				s.Net.Isolate(n.Host, simnet.UDP)
			}
		}},
		"a voter has lost the leader": {options{Voters: 5}, func(s *Sim) { s.Sever(s.Incumbent, s.Heir()) }},
	} {
		t.Run(name, func(t *testing.T) {
			harness.QuickOnlyIf(t, name == "agreed keys")
			t.Parallel()
			harness.Trials(t, 1, tc.opts, func(s *Sim) {
				if tc.prepare != nil {
					tc.prepare(s)
					time.Sleep(3 * time.Second)
					s.Resettle()
				}
				for i, n := range s.Followers() {
					[]func(*node){(*node).Crash, (*node).Kill, (*node).Stop}[(i+s.Rand.IntN(3))%3](n)
					time.Sleep([]time.Duration{0, 300 * ms, 3 * time.Second}[s.Rand.IntN(3)])
					n.Restart()
					time.Sleep(5 * time.Second)
					s.WantNoElection()
				}
			})
		})
	}
}

// A raft that has just started knows no leader, so it would grant the pre-vote.
func TestRestartedVoterLetsNoCutOffVoterRaiseTheTerm(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 8, options{Raft: harness.LeaseOf(time.Second)}, func(s *Sim) {
		cutOff, restarted := s.Followers()[0], s.Followers()[1]
		s.Sever(s.Incumbent, cutOff)
		time.Sleep(s.Between(3*time.Second, 5*time.Second))
		for range 3 {
			s.Sever(s.Incumbent, restarted)
			restarted.Restart()
			time.Sleep(400 * ms)
			s.Reconnect(s.Incumbent, restarted)
			time.Sleep(1500 * ms)
			s.WantNoElection()
		}
	})
}

// crown makes n the leader.
func crown(s *Sim, n *node) {
	s.Helper()
	if s.Incumbent != n {
		s.Must(s.Incumbent.Raft().LeadershipTransferToServer(n.ID, n.Addr).Error())
		s.Resettle()
	}
}

// restartAll restarts every server at once, and returns how long the group then has no leader.
func restartAll(s *Sim) time.Duration {
	s.Helper()
	for _, n := range s.Nodes {
		n.Kill()
	}
	for _, n := range s.Nodes {
		n.Restart()
	}
	_, took := s.Successor()
	return took
}

func TestDisableEarlyElectionLeavesOnlyTheFirstElectionToRaft(t *testing.T) {
	t.Parallel()
	for _, voters := range []int{1, 3} {
		for _, disabled := range []bool{false, true} {
			opts := options{Voters: voters, Plugin: func(_ *node, cfg *dynatune.Config) { cfg.DisableEarlyElection = disabled }}
			harness.Trials(t, 1, opts, func(s *Sim) {
				early := !disabled && voters > 1 // a sole voter may be a founder on an old disk
				if took := restartAll(s); !early && took < time.Second || early && took > 100*ms {
					s.Errorf("with DisableEarlyElection %v, %d voters elected a leader in %v", disabled, voters, took)
				}
				if s.Resettle(); voters > 1 {
					s.WantFailoverWithin(100 * ms)
				}
			})
		}
	}
}

// A stock server never stands within HeartbeatTimeout of its start.
func TestDisableEarlyElectionKeepsARestartedServerFromStanding(t *testing.T) {
	t.Parallel()
	opts := options{Plugin: func(_ *node, cfg *dynatune.Config) { cfg.DisableEarlyElection = true }}
	for name, restart := range map[string]func(*Sim, *node){
		"it restores the quorum": func(s *Sim, n *node) {
			for _, f := range s.Followers() {
				f.Kill()
			}
			time.Sleep(3 * time.Second)
			n.Restart()
		},
		"the leader then crashes": func(s *Sim, n *node) {
			n.Restart()
			time.Sleep(100 * ms)
			s.Incumbent.Kill()
		},
	} {
		t.Run(name, func(t *testing.T) {
			harness.Trials(t, 2, opts, func(s *Sim) {
				restarted := s.Heir()
				restart(s, restarted)
				if election, took := s.Successor(); election.Node == restarted || took > 200*ms {
					s.Errorf("%s has restarted, and %s won after %v", restarted.ID, election.Node.ID, took)
				}
			})
		})
	}
}

// The two voters that have waited ask for pre-votes, and the third holds both until its assumed promise ends.
func TestHeldPreVotesDoNotSplitTheVote(t *testing.T) {
	t.Parallel()
	harness.NeedsFullRun(t)
	var took harness.Durations
	harness.Trials(t, 20, options{Voters: 5, Prepare: stockUpTo(2)}, func(s *Sim) {
		crown(s, s.Nodes[4])
		for _, n := range s.Nodes[2:] {
			n.Kill()
		}
		time.Sleep(s.Between(4*time.Second, 6*time.Second))
		s.Nodes[2].Restart()
		_, after := s.Successor()
		took = append(took, after)
	})
	if took.Mean() > 1300*ms {
		t.Errorf("the election took %v", took)
	}
}

func TestAGroupWithStockServersRestartsNoSlowerThanStock(t *testing.T) {
	t.Parallel()
	harness.NeedsFullRun(t)
	measure := func(stock int) (took harness.Durations) {
		for seed := range uint64(20 * harness.Scale()) {
			harness.Boot(t, options{Seed: seed, Prepare: stockUpTo(stock)}, func(s *Sim) {
				s.Settle(200 * ms)
				s.IncumbentTerm = s.Term()
				took = append(took, restartAll(s))
			})
		}
		return took
	}
	all := measure(3)
	for stock := 1; stock < 3; stock++ {
		mixed := measure(stock)
		if mixed.Mean() > all.Mean()*5/4 {
			t.Errorf("with %d stock servers of three: %v; with all: %v", stock, mixed, all)
		}
	}
}
