package detector

import (
	"encoding/binary"
	"testing"
	"time"
)

func learner() *Detector { return &Detector{Settings: Settings{Probes: true, Limit: time.Second}} }

func wantPause(t *testing.T, d *Detector, want time.Duration, now time.Time) {
	t.Helper()
	if got, _ := d.Allowances(now); got != want {
		t.Fatalf("the allowance for pauses is %v, want %v", got, want)
	}
}

func TestARepeatedForgettingSparesWhatWasLearnedSince(t *testing.T) {
	now, a, b := time.Unix(1, 0), learner(), learner()
	b.remember(pauses, 400*ms, true, false, now)
	a.ForgetStalls(7, now)
	hello := a.AppendMemories(nil, now)
	b.MergeMemories(hello, now)
	wantPause(t, b, 0, now)

	b.remember(pauses, 20*ms, false, false, now.Add(time.Second))
	for range 100 {
		now = now.Add(10 * time.Second)
		b.MergeMemories(hello, now)
		a.MergeMemories(b.AppendMemories(nil, now), now.Add(time.Second))
		wantPause(t, a, 64*ms, now)
		wantPause(t, b, 64*ms, now)
	}
}

func TestAForgettingThatArrivesLateVoidsOnlyOlderStalls(t *testing.T) {
	now, a, b := time.Unix(1, 0), learner(), learner()
	b.remember(pauses, 400*ms, true, false, now)
	a.ForgetStalls(7, now.Add(time.Minute))
	b.remember(pauses, 20*ms, false, false, now.Add(2*time.Minute))
	now = now.Add(time.Hour)
	b.MergeMemories(a.AppendMemories(nil, now), now)
	wantPause(t, b, 64*ms, now)
}

func TestForgettingsOnTwoServersAtOnceLetLaterStallsPass(t *testing.T) {
	now, a, b := time.Unix(1, 0), learner(), learner()
	a.ForgetStalls(7, now.Add(100*ms))
	b.ForgetStalls(8, now)
	now = now.Add(5 * time.Second)
	b.remember(pauses, 20*ms, false, false, now)
	a.MergeMemories(b.AppendMemories(nil, now), now)
	wantPause(t, a, 64*ms, now)
}

func TestAnEarlierReleasePassesOnOnlyTheStallsSinceAForgetting(t *testing.T) {
	now, d, earlier := time.Unix(1, 0), learner(), learner()
	earlier.memories[pauses].add(time.Second, now.Add(memoryLength))
	d.ForgetStalls(7, now)
	d.MergeMemories(earlier.AppendMemories(nil, now), now.Add(time.Second))
	wantPause(t, d, 0, now)

	now = now.Add(3 * time.Minute)
	earlier.memories[pauses].add(64*ms, now.Add(memoryLength))
	d.MergeMemories(earlier.AppendMemories(nil, now), now)
	wantPause(t, d, 64*ms, now)
}

// The second release reads pairs until one is malformed, and skips those of a kind above 1. The first reads no payload.
func TestAForgettingIsPairsOfAKindThatTheSecondReleaseSkips(t *testing.T) {
	now, d := time.Unix(1, 0), learner()
	d.ForgetStalls(1<<64-1, now)
	want := append(binary.AppendUvarint([]byte{0x40}, 1<<64-1), 0x41, 100)
	if got := d.AppendMemories(nil, now.Add(100*ms)); string(got) != string(want) {
		t.Errorf("got %x, want %x", got, want)
	}
	if got := d.AppendMemories(nil, now.Add(memoryLength)); len(got) > 0 {
		t.Errorf("after a day: %x", got)
	}
}

func TestForgettingsThatCrossAreNotSwappedForEver(t *testing.T) {
	began, a, b := time.Unix(1, 0), learner(), learner()
	a.ForgetStalls(7, began)
	b.ForgetStalls(8, began)
	for now := began; now.Sub(began) < time.Minute; now = now.Add(time.Second) {
		fromA, fromB := a.AppendMemories(nil, now), b.AppendMemories(nil, now)
		a.MergeMemories(fromB, now.Add(400*ms))
		b.MergeMemories(fromA, now.Add(400*ms))
	}
	if !a.forgotten.at.Equal(began) || !b.forgotten.at.Equal(began) {
		t.Errorf("they have moved to %v and %v", a.forgotten.at, b.forgotten.at)
	}
}
