package dynatune

import (
	"context"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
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

// gate holds a successful answer until a quorum of voters is under promise.
//
// Raft counts any such answer for every waiting VerifyLeader, even an old one or
// a non-voter's. Stock raft gets away with that because its lease ends before a
// successor can win; ours can win sooner.
func (g *reign) gate(success bool, abort <-chan struct{}) error {
	if !success {
		return nil
	}
	var limit <-chan time.Time
	for {
		g.mu.Lock()
		now := time.Now()
		if g.over || g.open(now) {
			defer g.mu.Unlock()
			return g.refusal
		}
		var reopened <-chan time.Time
		if now.Before(g.shutUntil) {
			reopened = time.After(g.shutUntil.Sub(now))
		}
		promises := g.promises.Wait()
		g.mu.Unlock()

		if limit == nil {
			// Raft's lease ends a hold much sooner, unless refusals renew it.
			limit = time.After(2 * g.watcher.timeouts().heartbeat)
		}
		select {
		case <-promises:
		case <-reopened:
		case <-g.ctx.Done():
		case <-abort:
			return errClosed
		case <-limit:
			return errNoQuorum
		}
	}
}

// watchGate returns two channels, one of which receives when the gate may have shut.
func (g *reign) watchGate() (changed <-chan struct{}, lapsed <-chan time.Time) {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch now := time.Now(); {
	case g.over && g.refusal == nil:
	case g.over || !g.open(now):
		lapsed = time.After(0)
	case now.Before(g.openUntil):
		lapsed = time.After(g.openUntil.Sub(now))
	}
	return g.promises.Wait(), lapsed
}

func (g *reign) open(now time.Time) bool {
	switch {
	case !g.guarded || g.needed <= 0:
		return true
	case now.Before(g.shutUntil) || len(g.voters) < g.needed:
		return false
	case now.Before(g.openUntil):
		return true
	}
	ends := make([]time.Time, len(g.voters))
	for i, f := range g.voters {
		ends[i] = f.promised
	}
	slices.SortFunc(ends, time.Time.Compare)
	g.openUntil = ends[len(ends)-g.needed]
	return now.Before(g.openUntil)
}

// beginTransfer is called before a TimeoutNow leaves. The votes that it causes
// bypass promises, so the lease is gone for good and the gate shuts for a time
// short enough that raft's lease survives a transfer that fails.
func (g *reign) beginTransfer() {
	election := g.watcher.timeouts().election
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.over {
		return
	}
	now := time.Now()
	g.transferEnd = now.Add(election)
	// Transfers in quick succession must not add up to a lost lease.
	if pause := g.t.cfg.Raft.LeaderLeaseTimeout / 4; now.Sub(g.shutUntil) > 2*pause {
		g.shutUntil = now.Add(pause)
		g.promises.Broadcast()
	}
	g.t.layer.Waive()
}

func (g *reign) transferFailed() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.shutUntil = instant.Min(g.shutUntil, time.Now())
	g.promises.Broadcast()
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
		if votes < g.needed {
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
