package node

import (
	"slices"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/event"
)

func TestFailoversAreTheElectionsThatTheNodeCouldTime(t *testing.T) {
	events := []event.Event{
		{Kind: event.LeaderElected, Server: "me", Term: 2, Leader: "a", Cause: event.Start},
		{Kind: event.LeaderBack, Server: "me", Term: 2, Previous: "a", Leader: "a", Cause: event.Pause},
		{Kind: event.LeaderElected, Server: "me", Term: 3, Previous: "a", Leader: "me", Cause: event.Crash, Outage: time.Second},
		{Kind: event.LeaderElected, Server: "me", Term: 4, Previous: "me", Leader: "me", Cause: event.Quorum, Outage: 6 * time.Second},
		{Kind: event.LeaderElected, Server: "me", Term: 5, Previous: "me", Leader: "b", Cause: event.Pause},
	}
	want := []Failover{
		{Term: 3, From: "a", To: "me", Length: time.Second, Cause: event.Crash},
		{Term: 4, From: "me", To: "me", Length: 6 * time.Second, Cause: event.Quorum},
	}
	if got := failovers(events); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if got := failovers(slices.Repeat(events, maxFailovers)); len(got) != maxFailovers {
		t.Errorf("kept %d, want %d", len(got), maxFailovers)
	}
}

func TestOutagesKeepElectionsAndTheOutageThatGoesOn(t *testing.T) {
	elected, lost := event.Event{Kind: event.LeaderElected}, event.Event{Kind: event.QuorumLost}
	lapses := slices.Repeat([]event.Event{{Kind: event.LeaderBack}}, 60)
	got := outages(slices.Concat([]event.Event{lost, elected}, lapses, []event.Event{lost, {Kind: event.Disarmed}}))
	if len(got) != 7 || got[0].Kind != elected.Kind || got[6].Kind != lost.Kind {
		t.Errorf("got %v, want the election, five lapses and the last loss", got)
	}
}
