package scenario

import (
	"fmt"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// longPromises makes a lease last for half a second after its leader is cut off.
func longPromises(_ *node, cfg *dynatune.Config) { cfg.Tuning.Floor = 500 * ms }

// The old leader's term is later than the new group's, and only its datagrams get through.
func TestLeaderOfAWipedGroupEndsNoPromiseToTheNewLeader(t *testing.T) {
	t.Parallel()
	// The old leader stays in office for 2.5 s without a quorum.
	patientFirst := func(n *node, conf *raft.Config) {
		if n.Index == 0 {
			simcluster.Multiply(5)(n, conf)
		}
	}
	for name, tc := range map[string]struct {
		wait  time.Duration
		leads bool
	}{
		"it has stepped down":           {3 * time.Second, false},
		"it still leads, and then ends": {1500 * ms, true},
	} {
		t.Run(name, func(t *testing.T) {
			harness.Trials(t, 3, options{Term: 8, Raft: patientFirst, Plugin: longPromises}, func(s *Sim) {
				old := s.Nodes[0]
				crown(s, old)
				s.Split(old)
				s.ForgetElections()
				for _, n := range s.Without(old) {
					n.Rebuild()
				}
				time.Sleep(tc.wait)
				leader := s.Elections()[0].Node
				voter := s.Without(old, leader)[0]
				if leads := old.Raft().State() == raft.Leader; leads != tc.leads {
					s.Fatalf("the old leader is a %v", old.Raft().State())
				}

				s.Sever(leader, voter)
				s.Net.Heal(old.Host, voter.Host, simnet.UDP)
				s.Net.Heal(voter.Host, old.Host, simnet.UDP)
				time.Sleep(300 * ms)
				old.Stop()
				old.Rebuild()
				s.Reconnect(old, voter)
				if !leader.Transport().HasLease() {
					s.Fatal("no lease is left to break")
				}
				if granted, took := askVote(s, old, voter, true); !granted || leader.Transport().HasLease() {
					s.Errorf("granted %v after %v; the new leader has the lease: %v", granted, took, leader.Transport().HasLease())
				}
			})
		})
	}
}

func TestRecoveredServersWaitOutTheLeaseOfTheLeaderThatTheyLeaveOut(t *testing.T) {
	t.Parallel()
	for _, survivors := range []int{2, 1} {
		for _, restarts := range []int{0, 1} {
			t.Run(fmt.Sprint(survivors, " survivors/", restarts, " more restarts"), func(t *testing.T) {
				harness.Trials(t, 2, options{Plugin: longPromises}, func(s *Sim) {
					s.Must(s.Incumbent.Write("k", "old", time.Second))
					s.Must(s.Incumbent.Watcher().ReadBarrier(s.Context())) // the first of a term needs a quorum
					group := s.Followers()[:survivors]
					s.Split(s.Incumbent)
					for _, n := range s.Followers() {
						n.Kill()
					}
					for _, n := range group {
						n.Recover(group...)
						for range restarts {
							n.Restart()
						}
					}
					election, took := s.Successor()
					s.Must(election.Node.Write("k", "new", time.Second))
					if value, err := s.Incumbent.Read(s.Context(), "k"); err == nil {
						s.Errorf("the old leader read %q, after an election that took %v", value, took)
					}
					wantDeposed(s, func() {})
					limit := 1100 * ms // the assumed promise
					if survivors == 1 {
						limit = 2100 * ms // raft's own timer
					}
					if took > limit {
						s.Errorf("the election took %v, want at most %v", took, limit)
					}
				})
			})
		}
	}
}

func TestRecoveredGroupRestartsFastOnceItHasHadALeader(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		for _, n := range s.Nodes {
			n.Kill()
		}
		for _, n := range s.Nodes {
			n.Recover(s.Nodes...)
		}
		s.Resettle()
		if took := restartAll(s); took > 100*ms {
			s.Errorf("the election took %v", took)
		}
	})
}
