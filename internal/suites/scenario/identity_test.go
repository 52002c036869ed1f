package scenario

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
)

// A misdirection sends the calls for one member to another, as a wrong DNS record would.
type misdirection struct {
	from  atomic.Pointer[raft.Server] // calls for the ID go to the address
	calls atomic.Int64
}

func (m *misdirection) ServerAddr(id raft.ServerID) (raft.ServerAddress, error) {
	if s := m.from.Load(); s != nil && s.ID == id {
		m.calls.Add(1)
		return s.Address, nil
	}
	return "", fmt.Errorf("use the configured address")
}

func (m *misdirection) install(_ *node, conf *raft.NetworkTransportConfig) {
	conf.ServerAddressProvider = m
}

func TestAddressThatLeadsToTheCallerIsNotCalledInALoop(t *testing.T) {
	for _, stock := range []bool{true, false} {
		var m misdirection
		harness.Simulate(t, options{Stock: stock, Network: m.install}, func(s *Sim) {
			s.Steady()
			f := s.Follower()
			f.Kill()
			s.Net.SetLink(s.Incumbent.Host, s.Incumbent.Host, linkOf(ms/2))
			m.from.Store(&raft.Server{ID: f.ID, Address: s.Incumbent.Addr})
			time.Sleep(5 * time.Second)
			calls := m.calls.Load()
			m.from.Store(nil)
			if s.Logf("stock %v: %d calls in 5 s", stock, calls); calls > 500 {
				s.Fail()
			}
		})
	}
}

func TestLeaderDoesNotInstallItsOwnSnapshot(t *testing.T) {
	var m misdirection
	harness.Simulate(t, options{Raft: trailing(5), SnapshotSize: 2 * slowLink, Network: m.install}, func(s *Sim) {
		f, l := beginSnapshot(s, slowLink), s.Incumbent
		f.Kill()
		l.Host.SetBandwidth(0)
		time.Sleep(time.Second)
		s.Must(l.Write("k", "new", time.Second))
		s.Net.SetLink(l.Host, l.Host, linkOf(ms/2))
		m.from.Store(&raft.Server{ID: f.ID, Address: l.Addr})
		defer m.from.Store(nil)
		for range 1500 {
			time.Sleep(10 * ms)
			if v, _ := l.FSM().Get("k"); v != "new" {
				time.Sleep(200 * ms)
				lease, verified := l.Transport().HasLease(), l.Transport().VerifyLeader(context.Background())
				if v, _ = l.FSM().Get("k"); v != "new" && (lease || verified == nil) {
					s.Fatalf("read %q after \"new\" had committed; HasLease: %v, VerifyLeader: %v", v, lease, verified)
				}
			}
		}
	})
}

// All five rotate. The leader has the address of one member, which has that of the one that is then removed.
func TestRemovalAfterAShuffleStartsNoLoop(t *testing.T) {
	var calls callCounter
	harness.Simulate(t, options{Voters: 5, Network: func(_ *node, conf *raft.NetworkTransportConfig) { conf.ServerAddressProvider = &calls }}, func(s *Sim) {
		s.Reseat(s.Nodes...)
		for _, n := range s.Nodes {
			s.Net.SetLink(n.Host, n.Host, linkOf(ms/2))
		}
		time.Sleep(10 * time.Second)
		s.Resettle()
		s.Must(s.Incumbent.Raft().RemoveServer(s.Nodes[(s.Incumbent.Index+2)%5].ID, 0, time.Second).Error())
		before := calls.Load()
		time.Sleep(3 * time.Second)
		if n := calls.Load() - before; n > 1500 {
			s.Errorf("%d calls in 3 s", n)
		}
	})
}

type callCounter struct{ atomic.Int64 }

func (c *callCounter) ServerAddr(raft.ServerID) (raft.ServerAddress, error) {
	c.Add(1)
	return "", fmt.Errorf("use the configured address")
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
				s.Reconnect(stranger, s.Incumbent)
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

func TestMemberAtAnothersAddressCountsOnce(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 3, options{Voters: 5}, func(s *Sim) {
		s.Steady()
		followers := s.Followers()
		s.Reseat(followers[0], followers[1])
		for _, f := range followers[1:] {
			f.Kill()
		}
		time.Sleep(100 * ms)
		if took, ok := s.AwaitWrite(20 * time.Second); ok {
			s.Errorf("two servers of five committed a write after %v", took)
		}
	})
}
