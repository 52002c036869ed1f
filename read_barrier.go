package dynatune

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/reads"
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
	err := w.reader.Barrier(ctx)
	if err == nil {
		return nil
	}
	addr, id := w.reader.Leader()
	return &ReadError{LeaderID: id, LeaderAddress: addr, Err: err}
}

func (t *Transport) newReader() *reads.Reader {
	return reads.New(reads.Config{
		ID: t.cfg.Raft.LocalID, Work: t.work, Loop: t.loop,
		Timeout: func() time.Duration { return t.current().watcher.timeouts().Heartbeat },
		Leading: func() uint64 {
			if o := t.office.Load(); o != nil && !o.reign.Over() {
				return o.reign.Term()
			}
			return 0
		},
		HasLease: t.HasLease, Verify: t.VerifyLeader, Header: t.leaderHeader, Call: t.calls.Question,
		Commit: func(ctx context.Context, leader raft.ServerID, addr []byte, entry raftfacts.Position) {
			t.inbox.Commit(ctx, leader, addr, entry)
		},
	})
}
