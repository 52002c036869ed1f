package system

import (
	"context"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
)

// A Replica is one running node.
type Replica interface {
	// Role is cheap enough to poll.
	Role() Role
	// Pace returns what a follower runs with.
	Pace() Pace
	// Observe calls suspected whenever the node begins to act on its leader's
	// silence, and elected whenever it wins, until ctx ends. They must not block.
	Observe(ctx context.Context, suspected func(), elected func(term uint64))
	// Write returns once a small command has been committed through this node.
	Write() error
	// Shutdown stops the node cleanly.
	Shutdown()
}

// A Role is a node's place in the protocol.
type Role struct {
	Term  uint64
	Leads bool
}

// A Pace is a follower's time-out, heartbeat interval and measured round trip.
// A system that does not measure leaves RTT zero.
type Pace struct {
	Et, H, RTT time.Duration
	// Allowance is how long it has learned to wait for a stalled leader.
	Allowance time.Duration
}

// MedianPace returns the median of each figure, but the longest allowance: one
// follower that waits can hold up a failover.
func MedianPace(paces []Pace) Pace {
	median := func(of func(Pace) time.Duration) time.Duration {
		values := make([]float64, len(paces))
		for i, pace := range paces {
			values[i] = float64(of(pace))
		}
		return time.Duration(stats.Median(values))
	}
	var allowance time.Duration
	for _, pace := range paces {
		allowance = max(allowance, pace.Allowance)
	}
	return Pace{
		Allowance: allowance,
		Et:        median(func(p Pace) time.Duration { return p.Et }),
		H:         median(func(p Pace) time.Duration { return p.H }),
		RTT:       median(func(p Pace) time.Duration { return p.RTT }),
	}
}

// pollEvery is the resolution of a detection time that no event announces.
const pollEvery = time.Millisecond

// onIncrease calls f whenever count has risen, until ctx ends.
func onIncrease(ctx context.Context, count func() uint64, f func()) {
	before := count()
	go func() {
		ticker := time.NewTicker(pollEvery)
		defer ticker.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
			}
			if now := count(); now > before {
				before = now
				f()
			}
		}
	}()
}

type raftReplica struct {
	system System
	id     raft.ServerID
	raft   *raft.Raft
	trans  *dynatune.Transport // nil for stock raft
}

// RaftReplica returns the view of a raft node. trans is nil for stock raft.
func (s System) RaftReplica(id raft.ServerID, r *raft.Raft, trans *dynatune.Transport) Replica {
	return raftReplica{s, id, r, trans}
}

func (r raftReplica) Role() Role {
	return Role{Term: r.raft.CurrentTerm(), Leads: r.raft.State() == raft.Leader}
}

func (r raftReplica) succession() bool { return r.trans != nil && !r.system.NoSuccession }

func (r raftReplica) Pace() Pace {
	timeout := r.raft.ReloadableConfig().HeartbeatTimeout
	pace := Pace{Et: timeout, H: timeout / 10}
	if r.trans == nil {
		return pace
	}
	status := r.trans.Status()
	pace.Allowance = max(status.Allowances.Pause, status.Allowances.Freeze)
	for _, peer := range status.Peers {
		if peer.ID == status.Leader {
			pace.H, pace.RTT = peer.Interval, peer.RTT
			if r.succession() {
				pace.Et = peer.Timeout
			}
		}
	}
	return pace
}

func (r raftReplica) Observe(ctx context.Context, suspected func(), elected func(uint64)) {
	observer := raft.NewObserver(nil, false, func(o *raft.Observation) bool {
		switch data := o.Data.(type) {
		case raft.RaftState:
			if data == raft.Candidate && !r.succession() {
				suspected()
			}
		case raft.LeaderObservation:
			if data.LeaderID == r.id {
				elected(r.raft.CurrentTerm())
			}
		}
		return false
	})
	r.raft.RegisterObserver(observer)
	context.AfterFunc(ctx, func() { r.raft.DeregisterObserver(observer) })
	if r.succession() {
		onIncrease(ctx, func() uint64 { return r.trans.Status().Counters.Suspicions }, suspected)
	}
}

var command = []byte("key=a value of the size of a short name")

func (r raftReplica) Write() error { return r.raft.Apply(command, 0).Error() }

func (r raftReplica) Shutdown() { r.raft.Shutdown() }
