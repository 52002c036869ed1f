package observe

import (
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
)

func TestASlowCallbackMissesOnlyTheOldestBeyondTheBacklog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var got []int
		free := make(chan struct{})
		f := New(func(i int) { <-free; got = append(got, i) }, nil, nil)
		f.Put(0)
		synctest.Wait()
		for i := 1; i <= 1000; i++ {
			f.Put(i)
		}
		close(free)
		synctest.Wait()
		if len(got) != 1+backlog || got[1] != 1001-backlog || !slices.IsSorted(got) || f.Missed() != 1000-backlog {
			t.Errorf("missed %d, and got %v", f.Missed(), got)
		}
	})
}

func TestTheFeedOutlivesACallbackThatPanicsOrEndsItsGoroutine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var got []int
		var reports []string
		f := New(func(i int) {
			switch i {
			case 1, 2:
				panic("a bug")
			case 3:
				runtime.Goexit()
			}
			got = append(got, i)
		}, func(report string) { reports = append(reports, report) }, nil)
		for i := range 5 {
			f.Put(i)
		}
		synctest.Wait()
		if !slices.Equal(got, []int{0, 4}) || f.Missed() != 3 || len(reports) != 1 || !strings.Contains(reports[0], "feed_test.go") {
			t.Errorf("got %v, missed %d, and reported %q", got, f.Missed(), reports)
		}
	})
}

func TestNoCallBeginsAfterTheEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		calls, done := 0, make(chan struct{})
		f := New(func(int) { calls++; <-done }, nil, done)
		f.Put(0)
		f.Put(1)
		synctest.Wait()
		close(done)
		f.Put(2)
		if synctest.Wait(); calls != 1 {
			t.Errorf("%d calls", calls)
		}
	})
}
