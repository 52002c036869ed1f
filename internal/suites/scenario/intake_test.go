package scenario

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
)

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
