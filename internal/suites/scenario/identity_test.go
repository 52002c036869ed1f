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
