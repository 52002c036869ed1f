package forward

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"
)

func (t *Tracker) tell(id raft.ServerID, term uint64) {
	t.Update(func() News { return News{Leader: Leader{ID: id, Term: term}} })
}

func TestTenThousandCallsNeedNoGoroutinesButTheirOwn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const callers = 10_000
		var tracker Tracker
		var calls sync.WaitGroup
		before := runtime.NumGoroutine()
		for range callers {
			calls.Go(func() {
				err := tracker.Do(t.Context(), t.Context(), time.Second, func(ctx context.Context, _ Leader) error {
					<-ctx.Done()
					return ctx.Err()
				})
				if !errors.Is(err, ErrLeaderChanged) {
					t.Error(err)
				}
			})
		}
		for term, state := range []string{"wait for a leader", "are in flight"} {
			synctest.Wait()
			if more := runtime.NumGoroutine() - before - callers; more > 10 {
				t.Errorf("%d further goroutines run while the calls %s", more, state)
			}
			tracker.tell("a", uint64(term+1))
		}
		calls.Wait()
	})
}

func TestRefusedCallGoesToANewLeaderAtOnceAndToTheSameAfterAPause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var tracker Tracker
		tracker.tell("a", 1)
		time.AfterFunc(time.Second+time.Millisecond, func() { tracker.tell("b", 2) })
		began, refusals := time.Now(), 0
		err := tracker.Do(t.Context(), t.Context(), time.Second, func(_ context.Context, l Leader) error {
			if l.ID == "b" {
				return nil
			}
			refusals++
			return raft.ErrNotLeader
		})
		if took := time.Since(began); err != nil || took != time.Second+time.Millisecond || refusals < 10 || refusals > 20 {
			t.Errorf("got %v after %v and %d refusals", err, took, refusals)
		}
	})
}

func TestErrorUnderOneLeaderIsReturnedAsItIs(t *testing.T) {
	var tracker Tracker
	tracker.tell("a", 1)
	err := tracker.Do(t.Context(), t.Context(), time.Second, func(context.Context, Leader) error { return raft.ErrLeadershipLost })
	if !errors.Is(err, raft.ErrLeadershipLost) || errors.Is(err, ErrLeaderChanged) {
		t.Errorf("got %v", err)
	}
}

func TestLongPollFollowsTheLeader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var tracker Tracker
		tracker.tell("a", 1)
		time.AfterFunc(time.Hour, func() { tracker.tell("b", 2) })
		err := tracker.Do(t.Context(), t.Context(), time.Second, func(ctx context.Context, l Leader) error {
			if l.ID == "b" {
				return nil
			}
			<-ctx.Done()
			return ErrRetry
		})
		if err != nil {
			t.Error(err)
		}
	})
}
