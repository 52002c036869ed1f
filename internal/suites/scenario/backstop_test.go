package scenario

import (
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// A saboteur plants a fault that only the plugin suffers from.
type saboteur struct {
	*raft.NetworkTransport
	on    *atomic.Bool
	spoil func(*raft.AppendEntriesResponse)
}

func (s saboteur) AppendEntries(id raft.ServerID, target raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	err := s.NetworkTransport.AppendEntries(id, target, req, resp)
	if err == nil && s.on.Load() && raftfacts.IsHeartbeat(req) && !dynatune.IsPluginRequest(req) {
		s.spoil(resp)
	}
	return err
}

func backstops(s *Sim) (uses uint64, engaged int) {
	for _, n := range s.Nodes {
		status := n.Transport().Status()
		if uses += status.Counters.Backstops; status.Backstop {
			engaged++
			if status.Mode != dynatune.ModeOff || !strings.Contains(status.Reason, "backstop") || !strings.Contains(strings.Join(harness.Warnings(n), ""), "backstop") {
				s.Errorf("%s does not say that the backstop is in use: %+v %q", n.ID, status, n.Log())
			}
		}
	}
	return uses, engaged
}

func TestBackstopEndsAnOutageThatThePluginCauses(t *testing.T) {
	t.Parallel()
	var planted atomic.Bool
	var outages harness.Durations
	harness.Trials(t, 5, options{
		Plugin: func(_ *node, cfg *dynatune.Config) { cfg.DisableCarrier = true },
		// No promise reaches a leader, so its gate never opens.
		Wrap: func(_ *node, inner *raft.NetworkTransport) raft.Transport {
			return saboteur{inner, &planted, func(resp *raft.AppendEntriesResponse) { raftfacts.SetPromise(resp, 0, time.Second) }}
		},
	}, func(s *Sim) {
		s.Steady()
		planted.Store(true)
		for _, n := range s.Nodes {
			s.Net.Isolate(n.Host, simnet.UDP)
		}
		time.Sleep(time.Second)
		took, ok := s.AwaitWrite(3 * time.Minute)
		if _, engaged := backstops(s); !ok || engaged == 0 {
			s.Fatalf("a write committed: %v; the backstop is in use on %d nodes", ok, engaged)
		}
		outages = append(outages, took+time.Second)

		planted.Store(false)
		s.Net.HealAll()
		s.Resettle()
		time.Sleep(35 * time.Second)
		if _, engaged := backstops(s); engaged > 0 {
			s.Errorf("the backstop is still in use on %d nodes", engaged)
		}
		for _, n := range s.Nodes {
			uses := int(n.Transport().Status().Counters.Backstops)
			if on, off := eventsOf(n, time.Time{}, event.BackstopEngaged), eventsOf(n, time.Time{}, event.BackstopReleased); len(on) != uses || len(off) != uses {
				s.Errorf("%s has used the backstop %d times, and has the events %v and %v", n.ID, uses, on, off)
			}
		}
		s.WantNoElection()
		s.WantFailoverWithin(200 * ms)
	})
	t.Log(outages)
}

func TestBackstopIsNotUsedWhereStockRaftWouldCommitNothing(t *testing.T) {
	disks := func(fail func(*simcluster.Disk), nodes ...*node) {
		for _, n := range nodes {
			fail(n.Disk)
		}
	}
	for name, fault := range map[string]func(*Sim){
		"all disks are full":        func(s *Sim) { disks((*simcluster.Disk).Fail, s.Nodes...) },
		"a quorum's disks are full": func(s *Sim) { disks((*simcluster.Disk).Fail, s.Incumbent, s.Follower()) },
		"all disks hang":            func(s *Sim) { disks((*simcluster.Disk).Hang, s.Nodes...) },
		"the followers' disks hang": func(s *Sim) { disks((*simcluster.Disk).Hang, s.Followers()...) },
		"the leader's disk hangs, and it cannot be replaced": func(s *Sim) {
			s.Follower().Kill()
			s.Incumbent.Disk.Hang()
		},
		"only UDP passes": func(s *Sim) {
			for _, n := range s.Nodes {
				s.Net.Isolate(n.Host, simnet.TCP)
			}
		},
		"a follower has lost only the leader": func(s *Sim) { s.Sever(s.Incumbent, s.Follower()) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.QuickOnlyIf(t, name == "all disks are full")
			harness.Simulate(t, options{}, func(s *Sim) {
				s.Steady()
				fault(s)
				time.Sleep(time.Minute)
				if uses, _ := backstops(s); uses > 0 {
					s.Errorf("the backstop was used %d times", uses)
				}
			})
		})
	}
}
