package heartbeat

import (
	"context"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/wire"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/ledger"
)

// MaxPromise is the longest that any node promises in an answer to a heartbeat,
// and so the longest that a restart can keep one from voting.
const MaxPromise = ledger.Max

// Discount returns how much of a promise of length d the leader may count on.
// It allows the follower's clock to run 1% faster than the leader's.
func Discount(d time.Duration) time.Duration { return ledger.Discount(d) }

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
	err = n.await(ctx, func(now time.Time) time.Time {
		f, until := &n.follow, n.promise.Bound(ledger.Vote(v))
		lost = n.mode == Active && (n.detector.Gone() || f.suspected)
		loyal := n.mode == Active && f.leader != "" && f.leader != v.Candidate && v.Term > n.term
		if loyal && !lost && !v.Transfer {
			return instant.Max(until, now.Add(n.timeout))
		}
		return until
	})
	if err != nil {
		return false, nil, err
	}
	n.promise.BeginVote(v.Term)
	began := time.Now()
	return lost, func(term uint64) {
		n.mu.Lock()
		defer n.mu.Unlock()
		now := time.Now()
		n.hostEntered(term, now)
		n.promise.EndVote()
		if v.Term == n.term {
			n.detector.Voted(now.Sub(began), v.Transfer, now)
			n.react(now)
		}
	}, nil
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
	return n.await(ctx, func(time.Time) time.Time {
		return n.promise.Bound(ledger.Vote{Candidate: n.cfg.ID, Term: term, Transfer: transfer})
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
		case <-n.ctx.Done():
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
// its next heartbeats do.
func (n *Node) AssumePromise() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.promise.Forget(time.Now(), n.leastTimeout())
	n.untuned = n.promise.Until()
}

// AssumePromiseFor is AssumePromise for a host that has given its word in some way of
// its own, while the node made no promises, and knows for how long at most.
func (n *Node) AssumePromiseFor(d time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.promise.Assume(time.Now(), d)
	n.untuned = n.promise.Until()
}

// Promise makes a promise for the host to pass on with an answer of its own, and
// returns it with the time-out in force. Such a promise is no part of HasLease
// and does not hold up a transfer. It is zero if none can be made now.
//
// Where the round trip may be too long for [MaxPromise], it can be as long as the
// configured time-out. A restart forgets the excess.
func (n *Node) Promise(leader string, term uint64) (promise, timeout time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.makePromise(leader, term, false, time.Now()), n.detector.Timeout()
}

// leastTimeout is never above what the next run will start with, even if the
// time-out has been raised since the start.
func (n *Node) leastTimeout() time.Duration { return min(n.cfg.Timeout, n.timeout) }

// mayBeFar reports whether MaxPromise may run out on its way to the leader: the
// round trip is that long, or no heartbeat has come to say that it is not.
func (n *Node) mayBeFar(now time.Time) bool {
	var distance time.Duration
	if l := n.links[n.follow.leader]; l != nil {
		distance = l.distance
	}
	return n.detector.MayExceed(ledger.FarRTT, distance, MaxPromise, now)
}

func (n *Node) makePromise(leader string, term uint64, firm bool, now time.Time) time.Duration {
	if n.mode != Active || term != n.term || leader != n.follow.leader || n.detector.Gone() {
		return 0
	}
	d := n.detector.Promise(firm, now)
	if !firm && n.mayBeFar(now) {
		d = min(2*d, n.timeout) // such promises are renewed far less often
	} else {
		d = min(d, ledger.Limit(n.leastTimeout()))
	}
	if !n.promise.Promise(leader, term, firm, now, d) {
		return 0
	}
	if !n.detector.Params().Tuned {
		n.untuned = n.promise.Until()
	}
	return d
}

// noteLease tells the ledger what a heartbeat says of its sender's lease.
func (n *Node) noteLease(l *link, m *wire.Message, now time.Time) {
	if m.Flags&wire.BeatWaiver != 0 {
		n.promise.Waive(m.Term)
		n.released.Broadcast()
		return
	}
	n.promise.Claim(m.Term)
	if m.Flags&wire.BeatLease != 0 {
		// It was sent after the datagram that it echoes.
		n.promise.Vouch(l.ID, m.Term, n.epoch.Add(m.EchoTS), now)
	}
	if m.Flags&wire.BeatRetracted != 0 {
		n.promise.Retracted(l.ID, m.Term, n.epoch.Add(m.EchoTS))
		n.untuned = instant.Min(n.untuned, n.promise.Until())
		n.released.Broadcast()
	}
}

// Waive gives up the lease for the rest of the term, so that the followers'
// promises do not hold up a transfer of leadership. Call it before the transfer.
func (n *Node) Waive() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.leading {
		return
	}
	n.lead.waived = true
	now := time.Now()
	for _, l := range n.members {
		l.lead.next = now
	}
	n.kick()
}

// HasLease reports whether this node leads the term and a quorum of voters is
// under promise to it, so that no other leader can have been elected.
func (n *Node) HasLease(term uint64) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.term == term && n.hasLease(time.Now())
}

func (n *Node) hasLease(now time.Time) bool {
	// A sole voter asks for no vote, so nothing holds it to its promise.
	soleVoter := !n.voter && n.quorum == 1
	return n.leading && !n.lead.waived && n.mode == Active && !soleVoter && n.lead.lease.Holds(now)
}
