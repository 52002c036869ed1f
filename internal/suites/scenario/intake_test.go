package scenario

import (
	"fmt"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
)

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

// One follower has the last entry on its disk, and the other in its hands.
func TestEntryBeingStoredCounts(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 5, options{RTT: 100 * ms}, func(s *Sim) {
		s.Heir().Disk.SetLatency(40 * ms)
		s.Incumbent.Raft().Barrier(0)
		time.Sleep(ms)
		s.Incumbent.Raft().Shutdown()
		if election, took := s.Successor(); election.Term != s.IncumbentTerm+1 {
			s.Errorf("a term was lost: %d was won after %v", election.Term, took)
		}
	})
}

// The first in line was given an entry that it could not store.
func TestEntryThatFailedDoesNotCount(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 5, options{RTT: ms}, func(s *Sim) {
		heir := s.Heir()
		heir.Disk.Fail()
		s.Must(s.Incumbent.Raft().Barrier(0).Error())
		s.Incumbent.Crash()
		if election, took := s.Successor(); election.Node == heir || election.Term != s.IncumbentTerm+1 {
			s.Errorf("%s won term %d after %v; want one term, and a node with the entry", election.Node.ID, election.Term, took)
		}
	})
}
