package detector

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/tuning"
)

const (
	ms = time.Millisecond
	h  = 12500 * time.Microsecond

	leaderRun = 7
)

// A rig is a detector with a clock of its own.
type rig struct {
	*Detector
	now time.Time
	id  uint64
}

// tuned returns a detector that has just heard its leader, 1 ms away.
func tuned(t *testing.T) *rig { return tunedWith(t, Settings{}) }

func tunedWith(t *testing.T, settings Settings) *rig {
	tuner, err := tuning.New(tuning.Config{}, time.Second)
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{now: time.Unix(1, 0)}
	r.Detector = New(tuner, time.Second, settings, true, r.now)
	r.Enter(true, r.now)
	for range 200 {
		r.now = r.now.Add(h)
		r.beat()
	}
	return r
}

func (r *rig) beat() {
	r.id++
	r.Hear(r.now)
	r.Beat(Beat{Session: leaderRun, ID: r.id, RTT: ms, Interval: h, Sent: r.now.Sub(time.Unix(1, 0)), Addressed: true}, func() []time.Duration { return nil }, r.now)
}

// suspectsAfter runs the timer loop of a node whose timers are late by so much.
func (r *rig) suspectsAfter(late time.Duration) time.Duration {
	began := r.now
	for !r.Suspected() && r.now.Sub(began) < time.Minute {
		if r.now = r.NextCheck(r.now, r.now.Add(time.Second)).Add(late); late > 0 {
			r.Overslept(late, r.now)
		}
		r.Check(false, r.now)
	}
	return r.now.Sub(began)
}

func TestSilenceEndsInASuspicionHoweverLateTheTimers(t *testing.T) {
	for _, late := range []time.Duration{0, 3 * ms, 20 * ms, 300 * ms} {
		r := tuned(t)
		if took := r.suspectsAfter(late); took < 50*ms || took > 50*ms+(2*maxExcuses+1)*late {
			t.Errorf("with timers %v late it took %v", late, took)
		}
		if r.beat(); r.Suspected() {
			t.Error("a heartbeat did not end the suspicion")
		}
	}
}

func TestEachFailedSuccessorGetsLongerUntilTheHostsTimersRule(t *testing.T) {
	r := tuned(t)
	r.suspectsAfter(0)
	for _, want := range []time.Duration{204 * ms, 408 * ms, 816 * ms, 1632 * ms, time.Minute} {
		if r.Advance(ms, r.now); r.suspectsAfter(0) != want {
			t.Fatalf("want a suspicion after %v", want)
		}
	}
}

func TestOnlyLastingBypassEndsTuning(t *testing.T) {
	r := tuned(t)
	r.now = r.now.Add(200 * ms) // a leader wakes, and its stream is read first
	for i := range 20 {
		if r.Hear(r.now); r.Bypass(r.now) != (i == 11) {
			t.Errorf("after %d messages, tuned is %v", i+1, r.Sharp())
		}
		r.now = r.now.Add(5 * ms)
	}
}
