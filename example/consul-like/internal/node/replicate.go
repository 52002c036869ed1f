package node

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/kv"
)

const enqueueTimeout = 10 * time.Second

// await is start().Error() with a way out. Raft may still do the work.
func await[F raft.Future](ctx context.Context, start func() F) (F, error) {
	var none F
	if err := ctx.Err(); err != nil {
		return none, err
	}
	done := make(chan F, 1)
	go func() {
		f := start()
		_ = f.Error() // Only to wait: a future keeps its error.
		done <- f
	}()
	select {
	case f := <-done:
		return f, f.Error()
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// Apply commits c and returns its result. Only the leader can.
func (n *Node) Apply(ctx context.Context, c kv.Command) (kv.Result, error) {
	data, err := c.Encode()
	if err != nil {
		return kv.Result{}, err
	}
	f, err := await(ctx, func() raft.ApplyFuture { return n.raft.Apply(data, enqueueTimeout) })
	if err != nil {
		return kv.Result{}, err
	}
	if err, ok := f.Response().(error); ok {
		return kv.Result{}, err
	}
	return f.Response().(kv.Result), nil
}

// CommitIndex returns an index that is known to be committed. Raft's own is 0 from a
// restart until the next commit, and a write that began then would be refused as too old.
// The applied index starts at the snapshot.
func (n *Node) CommitIndex() uint64 { return max(n.raft.CommitIndex(), n.raft.AppliedIndex()) }

// Sync returns once Store holds every write that was committed, anywhere,
// before the call. With trustLease it may rely on clocks running at about the
// same rate, and so save a round trip. A follower can sync only with trustLease,
// and only if both it and the leader run this release of the plugin or a later one.
func (n *Node) Sync(ctx context.Context, trustLease bool) error {
	if n.plugin == nil {
		// Raft's own VerifyLeader also counts answers to earlier heartbeats,
		// and those of non-voters. A commit is proof.
		_, err := n.Apply(ctx, kv.Command{Op: kv.Noop})
		return err
	}
	if !trustLease {
		if err := n.plugin.VerifyLeader(ctx); err != nil {
			return err
		}
	}
	if err := n.watcher.ReadBarrier(ctx); err != nil {
		return err
	}
	return n.Store.Err()
}

// Refused reports whether err means that raft did not even start on a request.
func Refused(err error) bool {
	return errors.Is(err, raft.ErrNotLeader) ||
		errors.Is(err, raft.ErrLeadershipTransferInProgress) ||
		errors.Is(err, raft.ErrEnqueueTimeout)
}
