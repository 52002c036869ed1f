package scenario

import (
	"bytes"
	"context"
	"net"
	"runtime/debug"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
)

// A valve holds up those who pass it until a given time.
type valve struct{ until atomic.Int64 }

func (v *valve) shut(d time.Duration) { v.until.Store(time.Now().Add(d).UnixNano()) }
func (v *valve) pass()                { time.Sleep(time.Until(time.Unix(0, v.until.Load()))) }

type fullSocket struct {
	net.PacketConn
	*valve
}

func (f fullSocket) WriteTo(b []byte, addr net.Addr) (int, error) {
	f.pass()
	return f.PacketConn.WriteTo(b, addr)
}

func TestBlockedSocketWritesHoldUpNoCall(t *testing.T) {
	t.Parallel()
	blockable := func(f func(*Sim, []valve)) {
		valves := make([]valve, 3)
		harness.Simulate(t, options{Plugin: func(n *node, cfg *dynatune.Config) { cfg.PacketConn = fullSocket{cfg.PacketConn, &valves[n.Index]} }},
			func(s *Sim) { f(s, valves) })
	}
	blockable(func(s *Sim, valves []valve) {
		valves[s.Incumbent.Index].shut(3 * time.Second)
		for range 25 {
			began := time.Now()
			ctx, cancel := context.WithTimeout(s.Context(), 100*ms)
			s.Must(s.Incumbent.Transport().VerifyLeader(ctx))
			cancel()
			s.Must(s.Incumbent.Raft().VerifyLeader().Error())
			if took := time.Since(began); took > 100*ms {
				s.Fatalf("the calls took %v", took)
			}
			time.Sleep(100 * ms)
		}
		s.WantNoElection()
	})
	// A voter must go on timing its leader, or it would hold every vote.
	blockable(func(s *Sim, valves []valve) {
		voter, candidate := s.Followers()[0], s.Followers()[1]
		valves[voter.Index].shut(10 * time.Second)
		time.Sleep(1500 * ms)
		s.Incumbent.Crash()
		if granted, took := askVote(s, candidate, voter, false); !granted || took > 1100*ms {
			s.Errorf("granted %v after %v", granted, took)
		}
	})
}

// A lockedDirectory is an address provider that takes a lock of the host's.
type lockedDirectory struct {
	*directory
	deadlocks *atomic.Int64
}

func (d lockedDirectory) ServerAddr(id raft.ServerID) (raft.ServerAddress, error) {
	if bytes.Contains(debug.Stack(), []byte("withHostsLock")) {
		d.deadlocks.Add(1)
	}
	return d.directory.ServerAddr(id)
}

func withHostsLock(n *node) {
	n.Transport().Status()
	n.Transport().HasLease()
	_ = n.Transport().SetMode(dynatune.ModeObserve)
	n.Raft().Shutdown()
}

func TestHostThatHoldsItsLockCausesNoDeadlock(t *testing.T) {
	t.Parallel()
	t.Run("in its address provider", func(t *testing.T) {
		names := lockedDirectory{&directory{addrs: map[raft.ServerID]raft.ServerAddress{}}, new(atomic.Int64)}
		harness.Simulate(t, options{
			Prepare: func(n *node) { names.set(n.ID, n.Addr) },
			Network: func(_ *node, cfg *raft.NetworkTransportConfig) { cfg.ServerAddressProvider = names },
		}, func(s *Sim) {
			withHostsLock(s.Follower())
			withHostsLock(s.Incumbent)
			if n := names.deadlocks.Load(); n > 0 {
				s.Errorf("the provider ran %d times inside the host's calls", n)
			}
			time.Sleep(time.Second)
		})
	})
	t.Run("in Resolve", func(t *testing.T) {
		stuck := func(context.Context, raft.ServerID, raft.ServerAddress) (net.Addr, error) {
			time.Sleep(30 * time.Second)
			return nil, net.ErrClosed
		}
		harness.Simulate(t, options{Voters: 2, Plugin: func(_ *node, cfg *dynatune.Config) { cfg.Resolve = stuck }}, func(s *Sim) {
			began := time.Now()
			if s.Follower().Stop(); time.Since(began) > time.Second {
				s.Errorf("Shutdown took %v", time.Since(began))
			}
		})
	})
}

func TestCloseFromAnObserversFilterDoesNotWait(t *testing.T) {
	t.Parallel()
	for _, leads := range []bool{true, false} {
		harness.Simulate(t, options{}, func(s *Sim) {
			n := s.Follower()
			if leads {
				n = s.Incumbent
			}
			n.Raft().RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
				if o.Data == raft.Shutdown {
					_ = n.Transport().Close()
				}
				return false
			}))
			began := time.Now()
			if n.Stop(); time.Since(began) > 500*ms {
				s.Errorf("Shutdown took %v", time.Since(began))
			}
		})
	}
}
