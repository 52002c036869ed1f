package raftfacts

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"
)

func TestBarrierGivesItsIndexOnceTheStateMachineIsDone(t *testing.T) {
	lead(t, func(r *rig) {
		r.applyTime.Store(int64(100 * ms))
		began, write := time.Now(), r.raft.Apply(nil, 0)
		index, err := AwaitBarrier(r.Context(), r.raft.Barrier(0))
		took := time.Since(began)
		r.must(errors.Join(err, write.Error()))
		if index != write.Index()+1 || took < 100*ms {
			r.Errorf("the barrier after entry %d has index %d, and took %v", write.Index(), index, took)
		}
	})
}

func TestWaitForABarrierEndsWithItsContext(t *testing.T) {
	lead(t, func(r *rig) {
		r.applyTime.Store(int64(time.Second))
		r.raft.Apply(nil, 0)
		ctx, cancel := context.WithTimeout(r.Context(), 100*ms)
		defer cancel()
		if _, err := AwaitBarrier(ctx, r.raft.Barrier(0)); !errors.Is(err, raft.ErrRaftShutdown) {
			r.Errorf("got %v", err)
		}
	})
}

func TestFollowersBarrierStaysQueuedUntilEarlierBatchesAreDone(t *testing.T) {
	follow(t, func(r *rig) {
		r.applyTime.Store(int64(100 * ms))
		r.extend(1, 2)
		r.call(&raft.AppendEntriesRequest{
			RPCHeader: peer, Term: 2, PrevLogEntry: 2, PrevLogTerm: 2, LeaderCommitIndex: 3,
			Entries: []*raft.Log{{Index: 3, Term: 2, Type: raft.LogBarrier}},
		})
		time.Sleep(99 * ms)
		if r.raft.AppliedIndex() != 3 || r.facts.Unapplied() != 1 {
			r.Errorf("during the command: AppliedIndex %d, and %d batches queued", r.raft.AppliedIndex(), r.facts.Unapplied())
		}
		if time.Sleep(2 * ms); r.facts.Unapplied() != 0 {
			r.Error("the barrier is still queued after the command")
		}
	})
}

func TestRaftRestoreAppliesAnIndexThatIsNotCommitted(t *testing.T) {
	lead(t, func(r *rig) {
		r.answerWith(func(*raft.AppendEntriesRequest, *raft.AppendEntriesResponse) { time.Sleep(100 * ms) })
		restored := make(chan error)
		go func() { restored <- r.raft.Restore(&raft.SnapshotMeta{Version: 1}, strings.NewReader(""), 0) }()
		if synctest.Wait(); r.raft.AppliedIndex() <= r.raft.CommitIndex() {
			r.Errorf("AppliedIndex is %d, and CommitIndex %d", r.raft.AppliedIndex(), r.raft.CommitIndex())
		}
		r.must(r.raft.Shutdown().Error())
		if err := <-restored; err == nil {
			r.Error("Restore succeeded with no quorum")
		}
	})
}
