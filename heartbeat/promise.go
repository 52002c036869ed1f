package heartbeat

import (
	"context"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

// MaxPromise is the longest that any node promises in an answer to a heartbeat,
// and so the longest that a restart can keep one from voting.
const MaxPromise = lease.Max

// On a far path, promises on the host's own channel are renewed so rarely that they last this many times as long.
const farPromiseFactor = 2

// promises is what this node owes as a voter.
type promises struct {
	promise lease.Voter
	untuned time.Time // the end of the promises made or assumed before tuning
	assumed time.Time // the end of the last one that was assumed
	// released wakes those who wait for a promise or a leader to go.
	released wake.Signal
}

// Discount returns how much of a promise of length d the leader may count on.
// It allows the follower's clock to run 1% faster than the leader's.
func Discount(d time.Duration) time.Duration { return lease.Discount(d) }

// A Vote is a request that the host would like to act on.
type Vote struct {
	// Candidate stands for Term.
	Candidate string
	Term      uint64
	// Transfer says that the candidate claims the leader's blessing. It then
	// waits only for promises that a lease may still rest on.
	Transfer bool
}

// AwaitVote blocks until this node is free to vote: its promise has run out,
// and it no longer hears a live leader. It then makes no promise for an earlier
// term until done is called, with the host's term after the vote.
//
// lost says that this node has itself given up on the leader.
func (n *Node) AwaitVote(ctx context.Context, v Vote) (lost bool, done func(term uint64), err error) {
	n.mu.Lock()
	defer n.unlock()
	if v.Transfer {
		n.noteTransfer(v.Term)
	}
	err = n.await(ctx, func(now time.Time) time.Time {
		until := n.promise.Bound(lease.Vote{Term: v.Term, Transfer: v.Transfer})
		lost = n.mode == Active && (n.detector.Gone() || n.detector.Suspected())
		loyal := n.mode == Active && n.leader != "" && n.leader != v.Candidate && v.Term > n.term
		if loyal && !lost && !v.Transfer {
			return instant.Max(until, now.Add(n.timeout))
		}
		return until
	})
	if err != nil {
		return false, nil, err
	}
	n.promise.BeginVote(v.Term)
	return lost, func(term uint64) {
		n.mu.Lock()
		defer n.unlock()
		now := time.Now()
		n.hostEntered(term, now)
		n.promise.EndVote()
		if v.Term != n.term || n.detector.Watched() != detector.Leaderless {
			return
		}
		trial := n.trial(now)
		// A transfer may go to a server of which the node knows nothing, not even how far away it is.
		if l := n.links[v.Candidate]; v.Transfer && (l == nil || !n.answering(l, now)) {
			trial = n.timeout
		}
		n.act(n.detector.Elect(trial, now), now)
	}, nil
}

// AwaitElection blocks until this node's own promise lets it become the leader
// of a term that it stands for. Votes may be asked for meanwhile.
func (n *Node) AwaitElection(ctx context.Context, term uint64, transfer bool) error {
	n.mu.Lock()
	defer n.unlock()
	if transfer {
		n.noteTransfer(term)
	}
	n.hostEntered(term, time.Now())
	return n.await(ctx, func(time.Time) time.Time {
		return n.promise.Bound(lease.Vote{Term: term, Transfer: transfer})
	})
}

// await returns once the time that until gives has come. It is called with the
// lock held, and gives it up while it waits.
func (n *Node) await(ctx context.Context, until func(now time.Time) time.Time) error {
	for {
		now := time.Now()
		wait := until(now).Sub(now)
		if wait <= 0 {
			return nil
		}
		released := n.released.Wait()
		n.mu.Unlock()
		var err error
		select {
		case <-time.After(wait):
		case <-released:
		case <-ctx.Done():
			err = ctx.Err()
		case <-n.life.ctx.Done():
			err = ErrClosed
		}
		n.mu.Lock()
		if err != nil {
			return err
		}
	}
}

// AssumePromise binds the node by the longest promise that it could have made.
// A host that uses the lease calls it at start-up, since the last run's
// promises are forgotten. Once a leader has shown that it holds the lease, that
// one's [Node.Waive] or [Node.Resign] frees it, and with [Config.Retractions]
// its next heartbeats do. So do the other voters' words, after [Node.Start].
func (n *Node) AssumePromise() {
	n.mu.Lock()
	defer n.unlock()
	n.promise.Forget(time.Now(), n.leastTimeout())
	n.untuned, n.assumed = n.promise.Until(), n.promise.Until()
}

// AssumePromiseFor is AssumePromise for a host that has given its word in some way of
// its own, while the node made no promises, and knows for how long at most.
func (n *Node) AssumePromiseFor(d time.Duration) {
	n.mu.Lock()
	defer n.unlock()
	n.promise.Assume(time.Now(), d)
	n.untuned, n.assumed = n.promise.Until(), n.promise.Until()
}

// Promise makes a promise for the host to pass on with an answer of its own, and
// returns it with the time-out in force. Such a promise is no part of HasLease
// and does not hold up a transfer. It is zero if none can be made now.
//
// Where the round trip may be too long for [MaxPromise], it can be as long as the
// configured time-out. A restart forgets the excess.
func (n *Node) Promise(leader string, term uint64) (promise, timeout time.Duration) {
	n.mu.Lock()
	defer n.unlock()
	return n.makePromise(lease.Reign{Leader: leader, Term: term}, false, time.Now()), n.detector.Timeout()
}

// bound reports whether a long promise from this node's start, or from before it was tuned, still
// stands. A waiver would end that promise, but the transfer that it is for can overtake it.
func (n *Node) bound(now time.Time) bool {
	if n.detector.Sharp() {
		return !n.armed(now) || now.Before(n.promise.Bound(lease.Vote{})) // only an assumed promise binds for every vote
	}
	return now.Before(n.assumed) && !n.promise.Until().Before(n.assumed)
}

// leastTimeout is never above what the next run will start with, even if the
// time-out has been raised since the start.
func (n *Node) leastTimeout() time.Duration { return min(n.cfg.Timeout, n.timeout) }

// mayBeFar reports whether MaxPromise may run out on its way to the leader: the
// round trip is that long, or no heartbeat has come to say that it is not.
func (n *Node) mayBeFar(now time.Time) bool {
	var distance time.Duration
	if l := n.links[n.leader]; l != nil {
		distance = l.Distance()
	}
	return n.detector.MayExceed(lease.FarRTT, distance, MaxPromise, now)
}

func (n *Node) makePromise(r lease.Reign, firm bool, now time.Time) time.Duration {
	if n.mode != Active || r.Term != n.term || r.Leader != n.leader || n.detector.Gone() {
		return 0
	}
	d := n.detector.Promise(firm, now)
	if !firm && n.mayBeFar(now) {
		d = min(farPromiseFactor*d, n.timeout)
	} else {
		d = min(d, lease.Limit(n.leastTimeout()))
	}
	if !n.promise.Promise(r, firm, now, d) {
		return 0
	}
	if !n.detector.Params().Tuned {
		n.untuned = n.promise.Until()
	}
	return d
}

func reignOf(l *link, m *wire.Message) lease.Reign {
	return lease.Reign{Leader: l.ID, Run: m.Session, Term: m.Term}
}

// noteLease tells the ledger what a heartbeat says of its sender's lease.
func (n *Node) noteLease(l *link, m *wire.Message, now time.Time) {
	r := reignOf(l, m)
	if m.Flags&wire.BeatWaiver != 0 {
		n.signs.waiver(m.Term, now)
		n.promise.Waive(r, now)
		n.released.Broadcast()
		return
	}
	if m.Flags&wire.BeatLease != 0 {
		// It was sent after the datagram that it echoes.
		n.promise.Vouch(r, n.epoch.Add(m.EchoTS), now)
	}
	if m.Flags&wire.BeatRetracted != 0 {
		n.promise.Retracted(r, n.epoch.Add(m.EchoTS))
		n.untuned = instant.Min(n.untuned, n.promise.Until())
		n.released.Broadcast()
	}
}
