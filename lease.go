package dynatune

import (
	"context"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// HasLease reports whether this node is the leader and a quorum of voters has
// promised to elect no other just now. It sends nothing and does not block.
//
// It relies on clocks whose rates differ by at most 1%. It is false without a
// quorum of promises on UDP, and for the rest of a term once a leadership
// transfer has been tried; use [Transport.VerifyLeader] then.
func (t *Transport) HasLease() bool {
	g := t.leading()
	return g != nil && t.layer.HasLease(g.term)
}

// VerifyLeader returns nil once a quorum of voters has answered heartbeats that
// were sent after the call, which proves without any clock that no other leader
// had been elected when it began. Otherwise it returns [raft.ErrNotLeader],
// [raft.ErrLeadershipLost] or the context's error.
//
// As with raft's own method, a linearizable read must also wait until the state
// machine has applied what was committed before, in this term at least once.
func (t *Transport) VerifyLeader(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	g := t.leading()
	if g == nil {
		return raft.ErrNotLeader
	}
	select {
	case <-g.joinRound():
		if g.ctx.Err() == nil {
			return nil
		}
	case <-g.ctx.Done():
	case <-ctx.Done():
		return ctx.Err()
	}
	return raft.ErrLeadershipLost
}

// leading returns the reign in progress, up to date with the membership, or nil.
func (t *Transport) leading() *reign {
	g := t.current().reign
	if g == nil || g.ctx.Err() != nil {
		return nil
	}
	t.syncServers(g.watcher.raft)
	return g
}

// A round is a set of VerifyLeader calls that the same heartbeats answer.
type round struct {
	mark    heartbeat.Mark // later than each of the calls
	started time.Time      // when heartbeats left for it; zero while calls may join
	done    chan struct{}
}

// roundSpacing is how long calls gather while an earlier round is in flight.
const roundSpacing = 2 * time.Millisecond

func (g *reign) joinRound() <-chan struct{} {
	g.mu.Lock()
	if n := len(g.rounds); n == 0 || !g.rounds[n-1].started.IsZero() {
		g.rounds = append(g.rounds, &round{done: make(chan struct{})})
	}
	r := g.rounds[len(g.rounds)-1]
	r.mark = g.t.layer.Mark()
	g.closeRounds()
	pings := g.startRound(time.Now())
	g.mu.Unlock()
	g.ping(pings)
	return r.done
}

// confirm notes that f accepted the heartbeat with the given mark. It returns
// the peers to ping once the lock is released.
func (g *reign) confirm(f *follower, mark heartbeat.Mark, now time.Time) []raft.ServerID {
	f.confirmed = max(f.confirmed, mark)
	g.promises.Broadcast()
	g.closeRounds()
	pings := g.startRound(now)
	// A round may have begun while there was no room for one more call to f.
	skipped := func(r *round) bool { return !r.started.IsZero() && r.mark > f.asked }
	if !g.over && !f.udpFresh(now) && f.server.Suffrage == raft.Voter && f.mayCall(now) && slices.ContainsFunc(g.rounds, skipped) {
		g.callInner(f, now, nil)
	}
	return pings
}

func (g *reign) closeRounds() {
	for len(g.rounds) > 0 {
		votes := 0
		for _, f := range g.voters {
			if f.confirmed > g.rounds[0].mark {
				votes++
			}
		}
		if votes < g.lease.Needed() {
			return
		}
		close(g.rounds[0].done)
		g.rounds = slices.Delete(g.rounds, 0, 1)
	}
}

// startRound sends heartbeats for the calls that have gathered, if it is time.
// A voter whose datagram is lost answers the next paced one.
func (g *reign) startRound(now time.Time) (pings []raft.ServerID) {
	n := len(g.rounds)
	if g.over || n == 0 || !g.rounds[n-1].started.IsZero() || n > 1 && now.Sub(g.rounds[n-2].started) < roundSpacing {
		return nil
	}
	g.rounds[n-1].started = now
	for _, f := range g.voters {
		if f.udpFresh(now) {
			pings = append(pings, f.server.ID)
		} else if f.mayCall(now) {
			g.callInner(f, now, nil)
		}
	}
	return pings
}
