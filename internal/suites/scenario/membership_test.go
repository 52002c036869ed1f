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

func TestGroupThatIsMadeAnewCommitsAndFailsOverFast(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*Sim){
		"the old leader runs on":      func(s *Sim) { time.Sleep(s.Between(100*ms, 400*ms)) },
		"it has stepped down":         func(s *Sim) { time.Sleep(s.Between(600*ms, 900*ms)) },
		"it is reached by UDP alone":  func(s *Sim) { s.Net.Isolate(s.Incumbent.Host, simnet.TCP); time.Sleep(s.Between(100*ms, 900*ms)) },
		"it observes, and so is mute": func(s *Sim) { observeWithoutTCP(s, s.Incumbent); time.Sleep(s.Between(100*ms, 400*ms)) },
	} {
		t.Run(name, func(t *testing.T) {
			harness.QuickOnlyIf(t, name == "it has stepped down")
			t.Parallel()
			harness.Trials(t, 15, options{}, func(s *Sim) {
				for s.Term() < 8 {
					s.Settle(50 * ms).Raft().LeadershipTransfer()
					time.Sleep(50 * ms)
				}
				s.Resettle()
				others := s.Followers()
				s.ForgetElections()
				for _, n := range others {
					n.Kill()
				}
				// It does not reach their rafts, so no old entry finds its way into the new group.
				if s.Rand.IntN(2) == 0 {
					s.Net.Isolate(s.Incumbent.Host, simnet.TCP)
				}
				for _, n := range others {
					n.Rebuild()
				}
				end(s)
				s.Incumbent.Kill()
				s.Incumbent.Rebuild()
				s.Net.HealAll()
				if took := s.Outage(); took > 6*time.Second {
					s.Errorf("the first write took %v", took)
				}
				s.Resettle()
				wantGuardsPass(s, s.Incumbent)
				s.WantFailoverWithin(60 * ms)
			})
		})
	}
}

func observeWithoutTCP(s *Sim, n *node) {
	s.Net.Isolate(n.Host, simnet.TCP)
	s.Must(n.Transport().SetMode(dynatune.ModeObserve))
}

func TestVoterWhoseDemotionIsOnItsWayToTheDiskDoesNotStand(t *testing.T) {
	t.Parallel()
	for _, remove := range []bool{false, true} {
		for _, write := range []time.Duration{60 * ms, 70 * ms, 200 * ms} {
			harness.Trials(t, 5, options{Voters: 5}, func(s *Sim) {
				heir := s.Heir()
				heir.Disk.SetLatency(write)
				if remove {
					s.Incumbent.Raft().RemoveServer(heir.ID, 0, 0)
				} else {
					s.Incumbent.Raft().DemoteVoter(heir.ID, 0, 0)
				}
				time.Sleep(ms)
				s.WantFailoverWithin(120 * ms)
				time.Sleep(time.Second)
				if heir.Transport().Status().Counters.Successions > 0 || s.Term() != s.IncumbentTerm+1 {
					s.Errorf("%s stood, or it took more than a term: %d", heir.ID, s.Term()-s.IncumbentTerm)
				}
			})
		}
	}
}

// The leader's last entries race its farewell, and then the followers' disks.
func TestLeaderThatLeavesUnderWritesCostsOneTerm(t *testing.T) {
	t.Parallel()
	for name, leave := range map[string]func(*Sim){
		"demoted":   func(s *Sim) { s.Must(s.Incumbent.Raft().DemoteVoter(s.Incumbent.ID, 0, 0).Error()) },
		"removed":   func(s *Sim) { s.Must(s.Incumbent.Raft().RemoveServer(s.Incumbent.ID, 0, 0).Error()) },
		"shut down": func(s *Sim) { s.Incumbent.Raft().Shutdown() },
	} {
		for _, voters := range []int{3, 5} {
			t.Run(fmt.Sprintf("%s, of %d", name, voters), func(t *testing.T) {
				harness.QuickOnlyIf(t, voters == 3)
				t.Parallel()
				keep := func(_ *node, conf *raft.Config) { conf.ShutdownOnRemove = false }
				harness.Trials(t, 10, options{Voters: voters, RTT: 200 * ms, Raft: keep}, func(s *Sim) {
					for _, n := range s.Nodes {
						n.Disk.SetLatency(time.Duration(s.Rand.IntN(3)) * 20 * ms)
					}
					s.Steady()
					s.Dither()
					leave(s)
					if election, took := s.Successor(); election.Term != s.IncumbentTerm+1 {
						s.Errorf("a term was lost: %d was won after %v", election.Term, took)
					}
				})
			})
		}
	}
}

func TestOnlyVotersStandWhenTheLeaderDiesDuringAMembershipChange(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(s *Sim, subject *node){
		"removal":   func(s *Sim, subject *node) { s.Incumbent.Raft().RemoveServer(subject.ID, 0, 0) },
		"demotion":  func(s *Sim, subject *node) { s.Incumbent.Raft().DemoteVoter(subject.ID, 0, 0) },
		"promotion": func(s *Sim, _ *node) { s.Incumbent.Raft().AddVoter(s.Nodes[5].ID, s.Nodes[5].Addr, 0, 0) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Trials(t, 12, options{Voters: 5, NonVoters: 1, RTT: 20 * ms}, func(s *Sim) {
				// The two that must not stand are the nearest to everyone.
				nonVoter, subject := s.Nodes[5], s.Without(s.Incumbent)[0]
				for _, near := range []*node{nonVoter, subject} {
					for _, n := range s.Without(near) {
						s.Net.SetLink(near.Host, n.Host, simnet.Link{Delay: ms})
						s.Net.SetLink(n.Host, near.Host, simnet.Link{Delay: ms})
					}
				}
				time.Sleep(3 * time.Second)
				s.Busy()
				change(s, subject)
				time.Sleep(s.Between(0, 60*ms))
				s.Incumbent.Crash()
				time.Sleep(30 * ms) // what was on the wire has arrived
				var barred []*node
				for _, n := range s.Without(s.Incumbent) {
					if !isVoter(n) {
						barred = append(barred, n)
					}
				}
				if _, took := s.Successor(); took > 400*ms {
					s.Errorf("failover took %v", took)
				}
				s.Outage()
				for _, n := range barred {
					if n.Transport().Status().Counters.Successions > 0 || s.Leader() == n {
						s.Errorf("%s stood, though it is no voter", n.ID)
					}
				}
			})
		})
	}
}

// Raft's VerifyLeader asks nobody while there is one voter, even if that is another server.
func TestSoleVoterWaitsOutTheLeaderThatHasLeftIt(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 20, options{Voters: 2, RTT: 10 * ms}, func(s *Sim) {
		old := s.Incumbent.Raft()
		old.RemoveServer(s.Incumbent.ID, 0, 0)
		time.Sleep(ms)
		s.Split(s.Incumbent) // the entry arrives, and its answer does not
		won, took := s.Successor()
		s.Must(won.Node.Write("k", "new", time.Second))
		if old.VerifyLeader().Error() == nil {
			s.Errorf("the old leader passes VerifyLeader after its successor, elected in %v, has committed", took)
		}
		if took < raft.DefaultConfig().HeartbeatTimeout {
			s.Errorf("elected in %v, sooner than stock raft could be", took)
		}
	})
}

func TestSoleVoterSucceedsALeaderThatHasLeftInGoodOrderAtOnce(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 3, options{Voters: 2}, func(s *Sim) {
		s.Incumbent.Raft().RemoveServer(s.Incumbent.ID, 0, 0)
		if _, took := s.Successor(); took > 60*ms {
			s.Errorf("the election took %v", took)
		}
	})
}

func isVoter(n *node) bool {
	for _, server := range n.Raft().GetConfiguration().Configuration().Servers {
		if server.ID == n.ID {
			return server.Suffrage == raft.Voter
		}
	}
	return false
}

// Only the follower can finish the change: the leader steps down, cannot stand again, and has the longer log.
func TestLeaderThatLeavesDuringAPauseOfTheOnlyOtherVoterIsSucceeded(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 10, options{Voters: 2, RTT: 10 * ms}, func(s *Sim) {
		leader, f := s.Incumbent, s.Follower()
		s.Must(leader.Write("k", "old", time.Second))
		f.Host.Pause()
		burst(leader, 1)
		time.Sleep(20 * ms)
		leader.Raft().RemoveServer(leader.ID, 0, 0)
		time.Sleep(s.Between(700*ms, 1500*ms))
		f.Host.Resume()
		s.Eventually(10*time.Second, "the follower leads", func() bool { return f.Raft().State() == raft.Leader })
	})
}
