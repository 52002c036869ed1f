package pace

import (
	"io"
	"testing"
	"time"
)

const ms = time.Millisecond

func TestFlightsAreBoundedAndSpreadOverARoundTrip(t *testing.T) {
	var p Pace
	now := time.Unix(1, 0)
	p.Leave(now.Add(-90 * ms))
	p.Land(now.Add(-90*ms), now, nil, false)
	for i := range MaxFlights {
		at, room := p.Next()
		if due := now.Add(time.Duration(i) * 30 * ms); !room || at.After(due) || i > 0 && at.Before(due) {
			t.Errorf("flight %d may leave at %v (room: %v)", i, at.Sub(now), room)
		} else {
			p.Leave(due)
		}
	}
	if _, room := p.Next(); room {
		t.Error("there is room for one more")
	}
}

func TestFailuresAndRefusalsAreRememberedForABoundedTime(t *testing.T) {
	var p Pace
	now := time.Unix(1, 0)
	for _, want := range []time.Duration{10 * ms, 20 * ms, 40 * ms, 80 * ms, 160 * ms, 250 * ms, 250 * ms} {
		p.Leave(now)
		p.Land(now, now, io.EOF, false)
		if at, _ := p.Next(); at.Sub(now) != want {
			t.Errorf("the pause is %v, want %v", at.Sub(now), want)
		}
	}
	p.Leave(now)
	if p.Land(now, now, io.EOF, true); !p.Declined(now.Add(declinedFor-ms)) || p.Declined(now.Add(declinedFor)) {
		t.Errorf("a refusal holds for %v", p.declinedUntil.Sub(now))
	}
}
