package node

import (
	"slices"
	"testing"
	"time"
)

func TestFailoverRunsFromLastContact(t *testing.T) {
	at := time.UnixMilli
	l := newLeaders("me")
	for _, step := range []struct {
		leader           string
		term             uint64
		lastContact, now int64
	}{
		{"a", 1, 0, 100},
		{"", 1, 200, 300}, {"a", 1, 200, 400}, // The same leader is back.
		{"", 1, 1000, 1050}, {"b", 2, 1055, 1060}, // A vote has moved LastContact.
		{"", 2, 2000, 2070}, {"me", 3, 2000, 2080},
		{"", 3, 2000, 9000}, {"a", 4, 9000, 9001}, // We were the one that failed.
	} {
		tenure := l.tenure
		l.update(Leader{Name: step.leader, Term: step.term}, at(step.lastContact), at(step.now))
		if tenure.Err() == nil || l.tenure.Err() != nil {
			t.Fatalf("%+v: want the old tenure ended and the new one open", step)
		}
	}
	want := []Failover{{2, "a", "b", at(1060), 60 * time.Millisecond, ""}, {3, "b", "me", at(2080), 80 * time.Millisecond, ""}}
	if !slices.Equal(l.failovers, want) {
		t.Errorf("failovers = %v, want %v", l.failovers, want)
	}
	if _, events := l.history(); len(events) != 3 || events[2].Previous != "me" || events[2].Outage != time.Millisecond {
		t.Errorf("events = %v, want the node's own loss of the lead last", events)
	}

	for term := range uint64(100) {
		l.update(Leader{Name: "a", Term: 5 + term}, at(1), at(2))
	}
	if n := len(l.failovers); n != maxFailovers || l.failovers[n-1].Term != 104 {
		t.Errorf("kept %v, want the last %d", l.failovers, maxFailovers)
	}
}
