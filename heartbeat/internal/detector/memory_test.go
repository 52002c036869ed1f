package detector

import (
	"testing"
	"time"
)

func TestAStallIsRememberedForADayHoweverOftenItIsEchoed(t *testing.T) {
	now := time.Unix(1, 0)
	a, b := &Detector{Settings: Settings{Probes: true, Limit: time.Second}}, &Detector{Settings: Settings{Probes: true, Limit: 300 * ms}}
	a.remember(pauses, 150*ms, true, now)
	a.remember(freezes, 20*ms, false, now)
	a.remember(freezes, 3*time.Second, true, now) // an outage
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
			t.Errorf("%v outlasts a day", d.amnesia)
		}
		var m memories
		m.merge(b, now)
		if later := now.Add(memoryLength); m[pauses].allowance(later)+m[freezes].allowance(later) > 0 || len(m.appendTo(nil, now)) > 2*rungs*3 {
			t.Errorf("%v", m)
		}
	})
}
