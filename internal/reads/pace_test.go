package reads

import (
	"testing"
	"time"
)

const ms = time.Millisecond

func TestFlightsAreBoundedAndSpreadOverARoundTrip(t *testing.T) {
	var p pace
	now := time.Unix(1, 0)
	p.leave(now.Add(-90 * ms))
	p.land(now.Add(-90*ms), now, nil)
	for i := range maxFlights {
		at, room := p.next()
		if due := now.Add(time.Duration(i) * 30 * ms); !room || at.After(due) || i > 0 && at.Before(due) {
			t.Errorf("flight %d may leave at %v (room: %v)", i, at.Sub(now), room)
		} else {
			p.leave(due)
		}
	}
	if _, room := p.next(); room {
		t.Error("there is room for one more")
	}
}

func TestFailuresAndRefusalsAreRememberedForABoundedTime(t *testing.T) {
	var p pace
	now := time.Unix(1, 0)
	for _, want := range []time.Duration{10 * ms, 20 * ms, 40 * ms, 80 * ms, 160 * ms, 250 * ms, 250 * ms} {
		p.leave(now)
		p.land(now, now, errAgain)
		if at, _ := p.next(); at.Sub(now) != want {
			t.Errorf("the pause is %v, want %v", at.Sub(now), want)
		}
	}
	p.leave(now)
	if p.land(now, now, errDeclined); !p.declined(now.Add(declinedFor-ms)) || p.declined(now.Add(declinedFor)) {
		t.Errorf("a refusal holds for %v", p.declinedUntil.Sub(now))
	}
}
