package scenario

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func linkOf(delay time.Duration) simnet.Link { return simnet.Link{Delay: delay} }

// Three followers rotate, one is removed, and the other two go back to their configured addresses.
func TestMemberIsFoundAtItsOwnAddressAfterARemoval(t *testing.T) {
	for name, stock := range map[string]bool{"stock": true, "plugin": false} {
		t.Run(name, func(t *testing.T) {
			harness.Simulate(t, options{Voters: 5, Stock: stock}, func(s *Sim) {
				s.Steady()
				moved := s.Followers()[:3]
				homes := []string{moved[1].Host.IP().String(), moved[2].Host.IP().String()}
				s.Reseat(moved...)
				time.Sleep(5 * time.Second)
				s.Resettle()
				s.Must(s.Incumbent.Raft().RemoveServer(moved[0].ID, 0, time.Second).Error())
				time.Sleep(time.Second)
				for _, n := range moved {
					n.Kill()
					n.Stop()
					n.Host.Boot()
				}
				for i, n := range moved[1:] {
					n.Move(homes[i])
					n.Start()
				}
				time.Sleep(30 * time.Second)
				s.Resettle()
				s.Must(s.Incumbent.Write("k", "v", time.Second))
				for _, n := range moved[1:] {
					awaitCaughtUp(s, n, 2*time.Minute)
				}
			})
		})
	}
}

// A voter and a non-voter swap addresses. The voter goes back to its own, and the non-voter stays down.
func TestVoterIsFoundAtItsOwnAddressAfterASwapWithANonVoter(t *testing.T) {
	for name, stock := range map[string]bool{"stock": true, "plugin": false} {
		t.Run(name, func(t *testing.T) {
			harness.Simulate(t, options{NonVoters: 1, Stock: stock, Plugin: keyless}, func(s *Sim) {
				s.Steady()
				reader := s.Nodes[3]
				voter := s.Without(s.Incumbent, reader)[0]
				home := voter.Host.IP().String()
				s.Reseat(voter, reader)
				time.Sleep(10 * time.Second)
				for _, n := range []*node{voter, reader} {
					n.Kill()
					n.Stop()
					n.Host.Boot()
				}
				s.Outage()
				s.Leader().Kill()
				voter.Move(home)
				voter.Start()
				took, ok := s.AwaitWrite(5 * time.Minute)
				if s.Log(took); !ok {
					s.Error("two voters of three run at their configured addresses, and nothing commits")
				}
			})
		})
	}
}
