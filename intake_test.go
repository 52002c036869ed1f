package dynatune_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

// The leader's last entries race its farewell, and then the followers' disks.
func TestFault03LeaderLeavesUnderWrites(t *testing.T) {
	t.Parallel()
	for name, leave := range map[string]func(*sim){
		"demoted":   func(s *sim) { s.must(s.leader.Raft().DemoteVoter(s.leader.ID, 0, 0).Error()) },
		"removed":   func(s *sim) { s.must(s.leader.Raft().RemoveServer(s.leader.ID, 0, 0).Error()) },
		"shut down": func(s *sim) { s.leader.Raft().Shutdown() },
	} {
		for _, voters := range []int{3, 5} {
			t.Run(fmt.Sprintf("%s, of %d", name, voters), func(t *testing.T) {
				quickOnlyIf(t, voters == 3)
				t.Parallel()
				keep := func(_ *node, conf *raft.Config) { conf.ShutdownOnRemove = false }
				trials(t, 10, options{Voters: voters, RTT: 200 * ms, Raft: keep}, func(s *sim) {
					for _, n := range s.Nodes {
						n.Disk.SetLatency(time.Duration(s.rand.IntN(3)) * 20 * ms)
					}
					s.steady()
					s.dither()
					leave(s)
					if election, took := s.successor(); election.Term != s.term+1 {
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
	trials(t, 5, options{RTT: 100 * ms}, func(s *sim) {
		s.heir().Disk.SetLatency(40 * ms)
		s.leader.Raft().Barrier(0)
		time.Sleep(ms)
		s.leader.Raft().Shutdown()
		if election, took := s.successor(); election.Term != s.term+1 {
			s.Errorf("a term was lost: %d was won after %v", election.Term, took)
		}
	})
}

// The first in line was given an entry that it could not store.
func TestEntryThatFailedDoesNotCount(t *testing.T) {
	t.Parallel()
	trials(t, 5, options{RTT: ms}, func(s *sim) {
		heir := s.heir()
		heir.Disk.Fail()
		s.must(s.leader.Raft().Barrier(0).Error())
		s.leader.Crash()
		if election, took := s.successor(); election.Node == heir || election.Term != s.term+1 {
			s.Errorf("%s won term %d after %v; want one term, and a node with the entry", election.Node.ID, election.Term, took)
		}
	})
}
