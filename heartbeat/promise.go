package heartbeat

// The book keeps the promises. This file forwards to it, and advises it.

import (
	"context"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
)

// MaxPromise is the longest that any node promises in an answer to a heartbeat,
// and so the longest that a restart can keep one from voting.
const MaxPromise = lease.Max

// On a far path, promises on the host's own channel are renewed so rarely that they last this many times as long.
const farPromiseFactor = 2

// Discount returns how much of a promise of length d the leader may count on.
// It allows the follower's clock to run 1% faster than the leader's.
func Discount(d time.Duration) time.Duration { return lease.Discount(d) }

// ownsBook is false if the host has given the book, and itself tells it the facts that it takes on trust.
func (n *Node) ownsBook() bool { return n.cfg.Lease == nil }

// HasLease reports whether this node leads the term and a quorum of voters is
// under promise to it, so that no other leader can have been elected.
func (n *Node) HasLease(term uint64) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.leading && n.mode == Active && n.book.Holds(term, time.Now())
}

// Waive gives up the lease for the rest of the term, so that the followers'
// promises do not hold up a transfer of leadership. Call it before the transfer.
func (n *Node) Waive() {
	now := n.lock()
	defer n.mu.Unlock()
	n.book.Waive()
	if !n.leading {
		return
	}
	n.past.Transfer = now
	for _, l := range n.members {
		l.Pace.Next = now
	}
	n.kick()
}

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
	defer n.mu.Unlock()
	if v.Transfer {
		n.noteTransfer(v.Term)
	}
	vote := lease.Vote{Term: v.Term, Transfer: v.Transfer}
	for {
		now := time.Now()
		until, released := n.book.Bound(vote)
		lost = n.mode == Active && (n.detector.Gone() || n.detector.Suspected)
		followsAnother := n.mode == Active && n.detector.Watched == detector.Following && n.leader != v.Candidate
		loyal := followsAnother && v.Term > n.term && !lost
		var begun bool
		if loyal && !v.Transfer {
			until = instant.Max(until, now.Add(n.timeout))
		} else {
			begun = n.book.BeginVote(vote, now)
		}
		if begun {
			return lost, func(term uint64) { n.endVote(v, term) }, nil
		}
		if err := n.sleep(ctx, until, released); err != nil {
			return false, nil, err
		}
	}
}

// endVote puts the candidate on trial.
func (n *Node) endVote(v Vote, term uint64) {
	now := n.lock()
	defer n.mu.Unlock()
	n.book.EndVote(term)
	n.hostEntered(term, now)
	if v.Term != n.term || n.detector.Watched != detector.Leaderless {
		return
	}
	trial := n.trial()
	// A transfer may go to a server of which the node knows nothing, not even how far away it is.
	if l := n.links[v.Candidate]; v.Transfer && (l == nil || !n.answering(l, now)) {
		trial = n.timeout
	}
	n.detector.Enter(detector.Leaderless, trial, now)
	n.react(now)
}

// AwaitElection blocks until this node's own promise lets it become the leader
// of a term that it stands for. Votes may be asked for meanwhile.
func (n *Node) AwaitElection(ctx context.Context, term uint64, transfer bool) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if transfer {
		n.noteTransfer(term)
	}
	n.hostEntered(term, time.Now())
	for {
		until, released := n.book.Bound(lease.Vote{Term: term, Transfer: transfer})
		if !time.Now().Before(until) {
			return nil
		}
		if err := n.sleep(ctx, until, released); err != nil {
			return err
		}
	}
}

// sleep gives up the lock until a time has come, or a promise or a leader may have gone.
func (n *Node) sleep(ctx context.Context, until time.Time, released <-chan struct{}) error {
	disloyal := n.disloyal.Wait()
	n.mu.Unlock()
	defer n.mu.Lock()
	select {
	case <-time.After(time.Until(until)):
	case <-released:
	case <-disloyal:
	case <-ctx.Done():
		return ctx.Err()
	case <-n.life.Done():
		return ErrClosed
	}
	return nil
}

// AssumePromise binds the node by the longest promise that it could have made.
// A host that uses the lease calls it at start-up, since the last run's
// promises are forgotten. Once a leader has shown that it holds the lease, that
// one's [Node.Waive] or [Node.Resign] frees it, and with [Config.Retractions]
// its next heartbeats do. So do the other voters' words, after [Node.Start].
func (n *Node) AssumePromise() { n.book.Forget(time.Now()) }

// AssumePromiseFor is AssumePromise for a host that has given its word in some way of
// its own, while the node made no promises, and knows for how long at most.
func (n *Node) AssumePromiseFor(d time.Duration) { n.book.Assume(time.Now(), d) }

// Promise makes a promise for the host to pass on with an answer of its own, and
// returns it with the time-out in force. Such a promise is no part of HasLease
// and does not hold up a transfer. It is zero if none can be made now.
//
// Where the round trip may be too long for [MaxPromise], it can be as long as the
// configured time-out. A restart forgets the excess.
func (n *Node) Promise(leader string, term uint64) (promise, timeout time.Duration) {
	now := n.lock()
	defer n.mu.Unlock()
	advised := n.advise(leader, term, false, now)
	if n.mayBeFar(now) {
		advised *= farPromiseFactor
	} else {
		advised = min(advised, lease.Limit(n.cfg.Timeout))
	}
	if advised > 0 {
		promise = n.book.Promise(leader, term, advised, now)
		n.notePromise(promise, now)
	}
	return promise, n.detector.Timeout()
}

// advise returns how long a promise should be. A firm one is one that a lease may rest on.
func (n *Node) advise(leader string, term uint64, firm bool, now time.Time) time.Duration {
	follows := term == n.term && leader == n.leader && n.detector.Watched == detector.Following
	if n.mode != Active || !follows {
		return 0
	}
	return min(n.detector.Promise(firm, now), n.timeout)
}

func (n *Node) notePromise(d time.Duration, now time.Time) {
	if !n.detector.Params.Tuned {
		n.untuned = instant.Max(n.untuned, now.Add(d))
	}
}

// mayBeFar reports whether MaxPromise may run out on its way to the leader: the
// round trip is that long, or no heartbeat has come to say that it is not.
func (n *Node) mayBeFar(now time.Time) bool {
	var distance time.Duration
	if l := n.links[n.leader]; l != nil {
		distance = l.Distance
	}
	return n.detector.MayExceed(lease.FarRTT, distance, MaxPromise, now)
}

// owesUntil returns when this node's promises end.
func (n *Node) owesUntil() time.Time {
	until, _ := n.book.Owes()
	return until
}

// assumes reports whether a promise to a leader unknown stands. Only such a one binds for every vote.
func (n *Node) assumes(now time.Time) bool {
	until, _ := n.book.Bound(lease.Vote{})
	return now.Before(until)
}

// armed reports whether the tuned values are in force, and no long promise from
// before them would hold up a failover.
func (n *Node) armed(now time.Time) bool {
	until, assumed := n.book.Owes()
	old := instant.Min(instant.Max(n.untuned, assumed), until)
	return n.detector.Sharp() && old.Sub(now) <= n.detector.Timeout()+n.detector.RTT()
}

// bound reports whether a long promise from this node's start, or from before it was tuned, still
// stands. A waiver would end that promise, but the transfer that it is for can overtake it.
func (n *Node) bound(now time.Time) bool {
	if n.detector.Sharp() {
		return !n.armed(now) || n.assumes(now)
	}
	_, assumed := n.book.Owes()
	return now.Before(assumed)
}
