package dynatune

import (
	"context"
	"errors"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/forward"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

var (
	// ErrRetry is for the function given to [Watcher.WithLeader]. An error that matches it says
	// that the call has had no effect, or does no harm if it has its effect twice.
	ErrRetry = forward.ErrRetry
	// ErrLeaderChanged matches an error of [Watcher.WithLeader] if the leader lost office during the
	// call, which may or may not have had its effect. It is also the [context.Cause] that ends such a call.
	ErrLeaderChanged = forward.ErrLeaderChanged
)

// A Leader is the server that leads a term, as far as this server knows. It has an ID, an Address and a Term.
// Its field Local says that it is this server. That is no guard for a read; use [Watcher.ReadBarrier].
type Leader = forward.Leader

// WithLeader waits until this server knows a leader that it does not suspect, and calls f. The context that
// f gets ends as soon as this server knows that the leader has lost office, also if the leader is this
// server and its raft is blocked. So f can forward a request, or do work that only a leader does.
//
// If f's error matches [raft.ErrNotLeader], [raft.ErrLeadershipTransferInProgress] or [ErrRetry], f is called
// again: at once for a new leader, and after a short pause for the same one. Any other error is returned.
// It then also matches [ErrLeaderChanged] if the leader lost office during the call.
//
// WithLeader works in every [Mode]. It waits no longer than HeartbeatTimeout for a leader to be known, and its
// error then matches [raft.ErrNotLeader]. If ctx has no deadline, the pauses add up to at most five times that.
// A call of f that is under way has no limit but ctx. After a shutdown the error matches [raft.ErrRaftShutdown].
func (w *Watcher) WithLeader(ctx context.Context, f func(ctx context.Context, l Leader) error) error {
	if f == nil {
		return errors.New("dynatune: WithLeader was given a nil function")
	}
	return w.trans.leaders.Do(ctx, w.guard.Work.Context(), w.guard.View().Timeouts.Heartbeat, f)
}

// leaderNews joins what raft and the layer know. The layer knows sooner, and also while raft is blocked.
func (t *Transport) leaderNews() forward.News {
	v, self := t.guard.View(), t.guard.ID()
	var l forward.Leader
	l.Address, l.ID = v.Raft.LeaderWithID()
	l.Term = v.Raft.CurrentTerm()
	news := forward.News{Removed: t.removed(v.Servers)}
	gone := t.work.Stopped()
	if s := t.layer.Suspicion(); v.On && s.Term >= l.Term {
		if s.Term > l.Term {
			server, _ := raftfacts.Find(v.Servers, raft.ServerID(s.Leader))
			l = forward.Leader{ID: server.ID, Address: server.Address, Term: s.Term}
		}
		news.Suspected, gone = s.Suspected, gone || s.Resigned
	}
	l.Local = l.ID == self
	gaveUp := l.Local && t.guard.Leading() != l.Term
	if l.ID != "" && !gone && !gaveUp {
		news.Leader = l
	}
	return news
}
