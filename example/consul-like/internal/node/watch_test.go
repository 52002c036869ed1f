package node

import (
	"testing"
	"testing/synctest"
	"time"

	dynatune "github.com/raftdynatune/raft-dynatune"
)

func TestOnlyLongPausesAndWritesAreStalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, leading := newStalls(), Standing{Term: 2, Led: true}
		run := func(d time.Duration) {
			for range d / tickEvery {
				time.Sleep(tickEvery)
				s.tick(leading)
			}
		}
		run(time.Second)
		time.Sleep(LeastStall / 2)
		run(time.Second)
		time.Sleep(200 * time.Millisecond)
		run(time.Second)
		_ = s.write(func() error { run(LeastStall / 2); return nil })
		_ = s.write(func() error {
			run(time.Second)
			if got := s.list(); len(got) != 2 || !got[1].Ongoing {
				t.Errorf("during the write: %+v, want the pause and a stall that goes on", got)
			}
			return nil
		})
		got := s.list()
		if len(got) != 2 ||
			got[0] != (Stall{Began: got[0].Began, Length: 200 * time.Millisecond, Standing: leading}) ||
			got[1] != (Stall{Began: got[1].Began, Length: time.Second, Standing: leading, Disk: true}) {
			t.Errorf("got %+v, want the pause of 200 ms and the write of a second", got)
		}

		for range 2 * maxStalls {
			time.Sleep(time.Second)
			s.tick(leading)
		}
		if got := len(s.list()); got != maxStalls {
			t.Errorf("kept %d stalls, want %d", got, maxStalls)
		}
		s.tick(Standing{Term: 3 + maxFailovers})
		if got := s.list(); len(got) > 0 {
			t.Errorf("kept %+v, from before the elections that are kept", got)
		}
	})
}

func TestATrendIgnoresWhatDoesNotLast(t *testing.T) {
	var tr trend
	good, bad := dynatune.Status{Armed: true, FailureTolerance: 1, FailureToleranceKnown: true}, dynatune.Status{FailureToleranceKnown: true}
	tr.sample(good)
	for i := range samplesKept {
		if got, _ := tr.with(bad); *got != (Lately{true, 1}) {
			t.Errorf("after %d bad samples: %+v", i, got)
		}
		tr.sample(bad)
	}
	if got, learned := tr.with(bad); *got != (Lately{}) || learned != (Learned{}) {
		t.Errorf("once it has lasted: %+v and %+v", got, learned)
	}
	good.Allowances.Pause = time.Second
	if got, learned := tr.with(good); *got != (Lately{true, 1}) || learned.Pause.IsZero() || !learned.Freeze.IsZero() {
		t.Errorf("once it is over: %+v and %+v", got, learned)
	}
}
