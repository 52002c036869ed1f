package detector

import (
	"testing"
	"time"
)

func TestAStallIsRememberedForADayHoweverOftenItIsEchoed(t *testing.T) {
	now := time.Unix(1, 0)
	a, b := &Detector{Settings: Settings{Probes: true, Limit: time.Second}}, &Detector{Settings: Settings{Probes: true, Limit: 300 * ms}}
	a.remember(pauses, 150*ms, true, false, now)
	a.remember(freezes, 20*ms, false, false, now)
	a.remember(freezes, 3*time.Second, true, false, now) // an outage
	for end := now.Add(memoryLength); now.Before(end); now = now.Add(time.Second) {
		b.MergeMemories(a.AppendMemories(nil, now), now.Add(400*ms))
		a.MergeMemories(b.AppendMemories(nil, now), now.Add(400*ms))
		if pause, freeze := a.Allowances(now); pause != 512*ms || freeze != 64*ms {
			t.Fatalf("with %v to go: %v and %v", end.Sub(now), pause, freeze)
		}
		if pause, _ := b.Allowances(now); pause != 300*ms && end.Sub(now) > 2*time.Minute {
			t.Fatalf("with %v to go the peer allows %v", end.Sub(now), pause)
		}
	}
	for _, s := range []*Detector{a, b} {
		if pause, freeze := s.Allowances(now); pause+freeze > 0 {
			t.Errorf("after a day: %v and %v", pause, freeze)
		}
	}
}

// FuzzMemories checks that no peer can make a memory longer than a day, or too big to pass on.
func FuzzMemories(f *testing.F) {
	f.Add([]byte{8, 0x9f, 0x0b, 1<<5 | 2, 60})
	f.Add([]byte{19, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f, 0xff, 1})
	f.Add([]byte{forgettingID, 7, forgettingAge, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1})
	f.Fuzz(func(t *testing.T, b []byte) {
		d, now := new(Detector), time.Unix(1, 0)
		d.MergeMemories(b, now)
		if len(d.AppendForgetting(nil, now.Add(memoryLength))) > 0 {
			t.Errorf("%v outlasts a day", d.forgotten)
		}
		m := d.memories
		size := len(d.AppendMemories(nil, now)) - len(d.AppendForgetting(nil, now))
		if later := now.Add(memoryLength); m[pauses].allowance(later)+m[freezes].allowance(later) > 0 || size > 3*rungs*3 {
			t.Errorf("%v", m)
		}
	})
}

func TestLongAllowanceNeedsTwoElectionsWithinAnHourAndLastsAnHour(t *testing.T) {
	const short, long = 512 * ms, 2500 * ms
	d, began := &Detector{Settings: Settings{Probes: true, Limit: long}}, time.Now()
	for _, step := range []struct {
		minute           int
		stalls, deposing bool
		want             time.Duration
	}{
		{0, true, true, short},
		{61, true, true, short},
		{120, true, true, long},
		{170, true, false, long},
		{229, false, false, long},
		{231, false, false, short},
		{232, true, false, short},
	} {
		now := began.Add(time.Duration(step.minute) * time.Minute)
		if step.stalls {
			d.remember(pauses, 1200*ms, true, step.deposing, now)
		}
		if got, _ := d.Allowances(now); got != step.want {
			t.Errorf("at minute %d the allowance is %v, want %v", step.minute, got, step.want)
		}
	}
}

// Each stall is seen by a detector that has just started, and has only what the last one tells it.
func TestThirdLongStallToCostAnElectionInADayIsWaitedOutForADay(t *testing.T) {
	const short, long = 512 * ms, 2500 * ms
	d, began := new(Detector), time.Now()
	for _, step := range []struct {
		hour    int
		deposes bool
		want    time.Duration
	}{
		{0, true, short},
		{20, true, short},
		{25, true, short},
		{30, true, long},
		{53, false, long},
		{55, false, 0},
	} {
		now := began.Add(time.Duration(step.hour) * time.Hour)
		told := d.AppendMemories(nil, now)
		d = &Detector{Settings: Settings{Probes: true, Limit: long}}
		d.MergeMemories(told, now)
		if step.deposes {
			d.remember(pauses, 1200*ms, true, true, now)
		}
		if pause, freeze := d.Allowances(now); pause != step.want || freeze != 0 {
			t.Errorf("at hour %d the allowances are %v and %v, want %v and 0", step.hour, pause, freeze, step.want)
		}
	}
}
