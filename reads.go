package dynatune

import (
	"context"
	"errors"
	"fmt"

	"github.com/hashicorp/raft"
)

// ErrCannotRead matches every error of [Watcher.ReadBarrier], each of which is a [*ReadError].
var ErrCannotRead = errors.New("dynatune: this server cannot serve a linearizable read")

// A ReadError says why a server cannot serve a read, and which server may.
type ReadError struct {
	// LeaderID and LeaderAddress are empty if the server knows no leader.
	LeaderID      raft.ServerID
	LeaderAddress raft.ServerAddress
	// Err matches [raft.ErrNotLeader], [raft.ErrRaftShutdown] or a context's error.
	Err error
}

func (e *ReadError) Error() string {
	if e.LeaderID == "" {
		return fmt.Sprintf("%v: %v", ErrCannotRead, e.Err)
	}
	return fmt.Sprintf("%v: %v; the leader is %s at %s", ErrCannotRead, e.Err, e.LeaderID, e.LeaderAddress)
}

// Unwrap returns [ErrCannotRead] and the cause.
func (e *ReadError) Unwrap() []error { return []error{ErrCannotRead, e.Err} }

// TrackFSM returns fsm wrapped so that the plugin sees what it has applied. Pass the result to
// [raft.NewRaft]. It is a [raft.BatchingFSM] or a [raft.ConfigurationStore] exactly if fsm is.
//
// [Watcher.ReadBarrier] works on a follower or non-voter if both that server and the leader do this.
// The state machine must have made an entry's effect visible by the time that it returns from applying it.
func (t *Transport) TrackFSM(fsm raft.FSM) raft.FSM { return t.reader.Track(fsm) }

// ReadBarrier returns nil once a read of this server's state machine is linearizable. Call it
// before each such read. It works in every [Mode].
//
// A leader that holds the lease and is up to date sends nothing and allocates nothing; the lease
// relies on clocks as [Transport.HasLease] does. Any other leader first asks a quorum. A follower
// or non-voter needs [Transport.TrackFSM], and asks the leader. Concurrent calls share that work.
//
// A call waits through a change of leader, but no longer than HeartbeatTimeout for a leader to be known. If ctx
// has no deadline, the call ends after five times that. Its error is a [*ReadError], and matches [ErrCannotRead].
func (w *Watcher) ReadBarrier(ctx context.Context) error {
	err := w.trans.reader.Barrier(ctx)
	if err == nil {
		return nil
	}
	addr, id := w.raft.LeaderWithID()
	if gaveUp := id == w.guard.ID() && w.guard.Leading() == 0; gaveUp {
		addr, id = "", ""
	}
	return &ReadError{LeaderID: id, LeaderAddress: addr, Err: err}
}

// HasLease reports whether this node is the leader and a quorum of voters has
// promised to elect no other just now. It sends nothing and does not block.
//
// It relies on clocks whose rates differ by at most 1%. It is false without a
// quorum that answers datagrams, for a moment as the membership changes, and for the rest of
// a term once a leadership transfer has been tried; use [Transport.VerifyLeader] then.
func (t *Transport) HasLease() bool { return t.guard.HasLease() }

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
	return t.guard.Verify(ctx)
}
