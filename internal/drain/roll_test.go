package drain

import (
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

func TestEntryStoredBeforeALongAbsenceProvesNothing(t *testing.T) {
	now := time.Now()
	r := newRoll("self", []raft.Server{{ID: "self"}, {ID: "leader"}, {ID: "other"}}, time.Second)
	step := func(after time.Duration, last uint64, otherAnswers bool) verdict {
		now = now.Add(after)
		r.voters[0].note(answer{header: header{Term: 2, Last: last, Flags: saysLeads}}, 0, now, now)
		follower := answer{header: header{Term: 2, Last: last}}
		if otherAnswers {
			r.voters[1].note(follower, 0, now, now)
		} else {
			r.voters[1].heard = time.Time{}
		}
		return r.step(follower, now)
	}
	for last := range uint64(2) {
		if v := step(askEvery, 10+last, true); v.writer.ID != "leader" {
			t.Fatalf("entry %d is not asked for: %+v", last+1, v)
		}
	}
	step(askEvery, 12, false)
	if v := step(20*time.Second, 12, true); v.missing == "" {
		t.Error("an entry of 20 s ago has counted")
	}
}
