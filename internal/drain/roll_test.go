package drain

import (
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

func TestEntryStoredBeforeALongAbsenceProvesNothing(t *testing.T) {
	now := time.Now()
	r := newRoll("self", []raft.Server{{ID: "self"}, {ID: "leader"}, {ID: "other"}}, time.Second, time.Second)
	step := func(after time.Duration, last uint64, otherAnswers bool) verdict {
		now = now.Add(after)
		r.note(reply{from: "leader", answer: answer{term: 2, last: last, leads: true}, ok: true}, now)
		r.note(reply{from: "other", answer: answer{term: 2, last: last}, ok: otherAnswers}, now)
		return r.step(view{answer: answer{term: 2, last: last}, leader: "leader"}, now)
	}
	for last := range uint64(2) {
		if v := step(askEvery, 10+last, true); v.writer != "leader" {
			t.Fatalf("entry %d is not asked for: %+v", last+1, v)
		}
	}
	step(askEvery, 12, false)
	if v := step(20*time.Second, 12, true); v.missing == "" {
		t.Error("an entry of 20 s ago has counted")
	}
}
