package observe

import (
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
)

func record(j *Journal, count int) {
	for range count {
		j.Record(event.Event{})
	}
	synctest.Wait()
}

func TestASlowCallbackMissesOnlyTheOldestBeyondTheBacklog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var got []uint64
		free := make(chan struct{})
		j := NewJournal(&raft.Config{}, func(e event.Event) { <-free; got = append(got, e.Seq) }, nil, t.Context().Done())
		record(j, 1)
		record(j, 1000)
		close(free)
		synctest.Wait()
		if len(got) != 1+backlog || got[1] != 1002-backlog || !slices.IsSorted(got) || j.Missed() != 1000-backlog {
			t.Errorf("missed %d, and got %v", j.Missed(), got)
		}
	})
}

func TestTheFeedOutlivesACallbackThatPanics(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var got []uint64
		var log logbuf.Buffer
		j := NewJournal(&raft.Config{}, func(e event.Event) {
			if e.Seq%2 == 0 {
				panic("a bug")
			}
			got = append(got, e.Seq)
		}, hclog.New(&hclog.LoggerOptions{Output: &log}), t.Context().Done())
		record(j, 5)
		loggedOnce := strings.Count(log.String(), "a bug") == 1 && strings.Contains(log.String(), "feed_test.go")
		if !slices.Equal(got, []uint64{1, 3, 5}) || j.Missed() != 2 || !loggedOnce {
			t.Errorf("got %v, missed %d, and logged %s", got, j.Missed(), log.String())
		}
	})
}

func TestNoCallBeginsAfterTheEnd(t *testing.T) {
	for range 20 { // a select that is offered both picks at random
		synctest.Test(t, func(t *testing.T) {
			calls, done := 0, make(chan struct{})
			j := NewJournal(&raft.Config{}, func(event.Event) { calls++; <-done }, nil, done)
			record(j, 2)
			close(done)
			record(j, 1)
			if calls != 1 {
				t.Errorf("%d calls", calls)
			}
		})
	}
}
