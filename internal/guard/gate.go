package guard

import (
	"cmp"
	"errors"
	"time"

	"github.com/hashicorp/raft"
)

// The gate keeps successful answers from raft unless a quorum of voters is under promise.
//
// Raft counts any such answer for every waiting VerifyLeader, even an old one or a non-voter's.
// Stock raft is safe all the same, because its lease ends before a successor can win; ours can win sooner.

// A transfer shuts the gate for raft's lease over transferShutDivisor. The gate is then not shut again
// for transferRestFactor times as long, so raft's lease survives any number of transfers that fail.
const transferShutDivisor, transferRestFactor = 4, 2

// ErrNoQuorum is what raft gets in the place of a success that the gate does not let through.
var ErrNoQuorum = errors.New("dynatune: answer withheld, since no quorum is under promise to this leader")

// A Gate is the gate's state at one time.
type Gate struct {
	Open bool
	// It may have changed once Until has come, unless that is zero, or once News is closed.
	Until time.Time
	News  <-chan struct{}
}

// Gate returns the present state.
func (t *Term) Gate() Gate {
	t.mu.Lock()
	defer t.mu.Unlock()
	gate, now := Gate{News: t.news.Wait()}, time.Now()
	switch {
	case t.Over():
		gate.Open = t.refusal == nil // a raft that has stepped down counts nothing
	case !t.Guarded():
		gate.Open = true
	case now.Before(t.shutUntil):
		gate.Until = t.shutUntil
	default:
		open, until := t.g.book.Covered(t.Number(), now)
		if gate.Open = open; until.After(now) {
			gate.Until = until
		}
	}
	return gate
}

// pass lets the steward hold an answer, and then makes sure that no success goes through a shut gate.
func (t *Term) pass(r Request, resp *raft.AppendEntriesResponse, abort <-chan struct{}) error {
	refuse, err := t.steward.Hold(r, resp.Success, abort)
	switch {
	case err != nil || !resp.Success:
		return err
	case refuse: // raft takes this as contact, counts it for no VerifyLeader, and sends the entries again at once
		resp.Success, resp.NoRetryBackoff = false, true
	case !t.Gate().Open:
		return cmp.Or(t.Refusal(), ErrNoQuorum)
	}
	return nil
}

func (t *Term) shutTo(until time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.shutUntil = until
	t.news.Broadcast()
}

// TimeoutNow is that of [raft.Transport]. The votes that it causes bypass the
// promises which the gate counts, so the gate shuts for a time.
func (g *Guard) TimeoutNow(id raft.ServerID, target raft.ServerAddress, req *raft.TimeoutNowRequest, resp *raft.TimeoutNowResponse) error {
	t, length := g.View().Term, g.Conf.LeaderLeaseTimeout/transferShutDivisor
	if t == nil {
		return g.inner.TimeoutNow(id, target, req, resp)
	}
	t.mu.Lock()
	rested := time.Since(t.shutUntil) > transferRestFactor*length
	t.mu.Unlock()
	shut := func() {
		if rested {
			t.shutTo(time.Now().Add(length))
		}
	}
	shut()
	send := func(id raft.ServerID, at raft.ServerAddress, req *raft.TimeoutNowRequest, resp *raft.TimeoutNowResponse) error {
		shut() // an adviser may have waited, and the votes are still to come
		return g.inner.TimeoutNow(id, at, req, resp)
	}
	return t.steward.Transfer(id, func() error {
		err := call(g, Call{Kind: Transfer, To: raft.Server{ID: id, Address: target}}, g.On(), send, req, resp)
		if err != nil && rested {
			t.shutTo(time.Now())
		}
		return err
	})
}
