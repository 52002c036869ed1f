package dynatune

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/leader"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// An office is what HasLease reads of the state, so that it takes no lock of the Transport's.
type office struct {
	reign   *leader.Reign
	raft    *raftfacts.Raft
	servers []raft.Server // those that the layer counts promises of
	// compared is one more than raft's commit index when servers were last found to be raft's own.
	compared atomic.Uint64
}

// inForce reports whether the office's servers are raft's, as far as any other server can know.
// Asking raft allocates, so that is done only while a change of membership is under way.
func (o *office) inForce() bool {
	if o.compared.Load() > o.reign.Reconfigured() {
		return true
	}
	committed := o.raft.CommitIndex()
	if !slices.Equal(o.servers, o.raft.Servers()) {
		return false
	}
	o.compared.Store(committed + 1)
	return true
}

// publish follows each change of the reign or the servers. The lock is held.
func (t *Transport) publish() {
	if s := &t.state; s.reign != nil {
		t.office.Store(&office{reign: s.reign, raft: s.raft, servers: s.servers})
	}
}

// HasLease reports whether this node is the leader and a quorum of voters has
// promised to elect no other just now. It sends nothing and does not block.
//
// It relies on clocks whose rates differ by at most 1%. It is false without a
// quorum that answers datagrams, for a moment as the membership changes, and for the rest of
// a term once a leadership transfer has been tried; use [Transport.VerifyLeader] then.
func (t *Transport) HasLease() bool {
	o := t.office.Load()
	return o != nil && !o.reign.Over() && o.inForce() && t.layer.HasLease(o.reign.Term())
}

// VerifyLeader returns nil once a quorum of voters has answered heartbeats that
// were sent after the call, which proves without any clock that no other leader
// had been elected when it began. Otherwise it returns [raft.ErrNotLeader],
// [raft.ErrLeadershipLost] or the context's error.
//
// As with raft's own method, a linearizable read must also wait until the state
// machine has applied what was committed before, in this term at least once.
// [Watcher.ReadBarrier] does all of that.
func (t *Transport) VerifyLeader(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	g := t.leading()
	if g == nil {
		return raft.ErrNotLeader
	}
	return g.Verify(ctx)
}

// leading returns the reign in progress, up to date with the membership, or nil.
func (t *Transport) leading() *leader.Reign {
	g := t.current().reign
	if g == nil || g.Over() {
		return nil
	}
	t.syncServers()
	return g
}
