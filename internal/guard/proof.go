package guard

import (
	"context"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// This file has the two proofs that this server still leads: a round of heartbeats, and the lease.

// An Answer is a follower's to a heartbeat on the inner transport.
type Answer struct {
	raft.AppendEntriesResponse
	// Worth is how long after the heartbeat left the follower's promise counts. Timeout is the follower's.
	Worth, Timeout time.Duration
}

// Beat sends a heartbeat over the inner transport, and counts its answer.
func (t *Term) Beat(kind Kind, to raft.Server) (a Answer, err error) {
	g := t.g
	sent, mark := time.Now(), g.Layer.Mark()
	err = call(g, Call{Kind: kind, To: to}, t.Guarded(), g.inner.AppendEntries, t.Request, &a.AppendEntriesResponse)
	if err != nil || !a.Success || checkSender(to.ID, &a.AppendEntriesResponse) != nil {
		return a, err
	}
	configured := g.View().Timeouts.Heartbeat
	promise, timeout, named := raftfacts.Promise(&a.AppendEntriesResponse)
	if !named { // stock raft assumes as much of a follower that has just answered
		promise, timeout = configured, configured
	}
	a.Worth, a.Timeout = lease.Worth(min(promise, max(configured, lease.Max)), time.Since(sent)), timeout
	g.book.Credit(t.Number(), string(to.ID), sent, a.Worth)
	t.confirm(to.ID, mark)
	return a, nil
}

// OnAck is for [heartbeat.Config.OnAck]. The book has counted the answer's promise already.
func (g *Guard) OnAck(ack heartbeat.Ack) {
	t := g.View().Term
	if t == nil || ack.Passive || ack.Term < t.Number() {
		return
	}
	if ack.OK && ack.Term == t.Number() {
		t.confirm(raft.ServerID(ack.From), ack.Mark)
	}
	t.steward.Acked(ack)
}

func (t *Term) confirm(id raft.ServerID, mark heartbeat.Mark) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.confirmed[id] = max(t.confirmed[id], mark)
	t.news.Broadcast()
}

// Confirmed reports whether a quorum of voters has accepted heartbeats that left after the mark.
// Each heartbeat and each call of Mark takes the next number of one counter, and an answer has its heartbeat's.
// This server counts itself, which holds only if the term is not over afterwards: Sync ends it before raft
// answers a later term's vote. The channel is closed when that may have changed.
func (t *Term) Confirmed(mark heartbeat.Mark) (bool, <-chan struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	servers, count := t.g.View().Servers, 0
	for _, s := range servers {
		if s.Suffrage == raft.Voter && (s.ID == t.g.ID() || t.confirmed[s.ID] > mark) {
			count++
		}
	}
	return count > raftfacts.Voters(servers)/2, t.news.Wait()
}

// Verify returns nil once a quorum of voters has answered heartbeats that were sent after the call.
// None of them had voted in a later term by then, so no later leader existed when the call began.
func (g *Guard) Verify(ctx context.Context) error {
	t := g.View().Term
	if t == nil || t.Over() {
		return raft.ErrNotLeader
	}
	g.SyncServers()
	mark := g.Layer.Mark()
	t.steward.Canvass(mark)
	for {
		confirmed, news := t.Confirmed(mark)
		switch {
		case t.Over():
			return raft.ErrLeadershipLost
		case confirmed:
			return nil
		}
		select {
		case <-news:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// HasLease reports whether this server leads, and a quorum of raft's voters is under promise to it.
func (g *Guard) HasLease() bool {
	v := g.View()
	return v.On && v.Term != nil && !v.Term.Over() && v.inForce() && g.book.Holds(v.Term.Number(), time.Now())
}

// inForce reports whether the view's servers are raft's, as far as any other server can know.
// Asking raft allocates, so that is done only while a change of membership is under way. A comparison
// counts for good only if that change was committed, since raft sends one before its Servers show it.
// In that moment the book is one change behind, and quorums one change apart meet. But if they meet
// only in a voter that the change leaves alone, that voter elects itself unasked, whatever it has promised.
func (v *View) inForce() bool {
	t := v.Term
	if t.compared.Load() > t.reconfigured.Load() {
		return true
	}
	committed := v.Raft.CommitIndex()
	mayLeaveOne := committed < t.reconfigured.Load() && raftfacts.Voters(v.Servers) == 2
	if mayLeaveOne || !slices.Equal(v.Servers, v.Raft.Servers()) {
		return false
	}
	t.compared.Store(committed + 1) // so it exceeds the index of each change that was committed by then, and of no other
	return true
}
