package succession

import (
	"slices"
	"testing"
	"time"
)

func TestBackoffGrowsWhileLeadersFailYoung(t *testing.T) {
	const ms = time.Millisecond
	var b Backoff
	var waits []time.Duration
	now := time.Unix(1, 0)
	for term := range uint64(10) {
		b.Note(term+1, false, now, 500*ms)
		waits = append(waits, b.Wait(time.Second))
	}
	if want := []time.Duration{0, 0, 0, 0, 100 * ms, 200 * ms, 400 * ms, 800 * ms, time.Second, time.Second}; !slices.Equal(waits, want) {
		t.Errorf("got %v, want %v", waits, want)
	}
	if b.Note(10, true, now.Add(time.Minute), 500*ms); b.Wait(time.Second) == 0 {
		t.Error("a leader grew old while it was suspected")
	}
	if b.Note(10, false, now.Add(time.Minute), 500*ms); b.Wait(time.Second) != 0 {
		t.Error("an old leader did not end the back-off")
	}
}
