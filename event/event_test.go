package event_test

import (
	"encoding/json"
	"fmt"
	"log"
	"reflect"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
)

const ms = time.Millisecond

func ExampleEvent() {
	e := event.Event{
		Seq: 3, Time: time.Date(2026, 3, 1, 3, 12, 7, 0, time.UTC), Server: "n2", Term: 8,
		Kind: event.LeaderElected, Cause: event.Pause, Previous: "n1", Leader: "n3", Outage: 62500 * time.Microsecond,
	}
	text, err := json.MarshalIndent(e, "", "  ")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(string(text))
	// Output:
	// {
	//   "Seq": 3,
	//   "Time": "2026-03-01T03:12:07Z",
	//   "Server": "n2",
	//   "Term": 8,
	//   "Kind": "leader-elected",
	//   "Cause": "pause",
	//   "Leader": "n3",
	//   "Previous": "n1",
	//   "OutageMs": 62.5,
	//   "Text": "n3 leads term 8 after an outage of 63ms, because n1 was paused."
	// }
}

func TestEachKindIsASentenceAndSurvivesJSON(t *testing.T) {
	for want, e := range map[string]event.Event{
		"b leads term 4, and is the first leader that me has known, 0s after its start.": {Kind: event.LeaderElected, Cause: event.Start, Leader: "b", Outage: 1},
		"me leads term 4 after an outage of 6.012s, for want of a quorum: a and b and c did not answer me.": {
			Kind: event.LeaderElected, Cause: event.Quorum, Leader: "me", Previous: "me", Outage: 6012345678, Missing: []raft.ServerID{"a", "b", "c"},
		},
		"b leads term 4 after an outage of 2m0s, for a reason that me did not see; me itself did not run for 1m59s of that time.": {
			Kind: event.LeaderElected, Cause: event.Unknown, Leader: "b", Previous: "a", Outage: 2 * time.Minute, Stalled: 119 * time.Second,
		},
		"a still leads term 4, but me did not hear it for 80ms, because a fell silent.":                        {Kind: event.LeaderBack, Cause: event.Silence, Leader: "a", Previous: "a", Outage: 80 * ms},
		`me has had no leader for 700ms, because "a\nb" crashed.`:                                              {Kind: event.LeaderLost, Cause: event.Crash, Previous: "a\nb", Outage: 700 * ms},
		"me has had no leader for 510ms, and reaches no quorum without a.":                                     {Kind: event.QuorumLost, Outage: 510 * ms, Missing: []raft.ServerID{"a"}},
		"me now allows 500ms for a pause of the leader's process, and 0s for a freeze of its host.":            {Kind: event.AllowanceChanged, PauseAllowance: 500 * ms},
		"me now allows 0s for a pause of the leader's process, and 64ms for a freeze of its host.":             {Kind: event.AllowanceChanged, FreezeAllowance: 64 * ms},
		"The path of heartbeats between me and a is now \"carrier\".":                                          {Kind: event.PathChanged, Peer: "a", Path: "carrier"},
		"me has had no leader for 0s, because {server} resigned after {outage}.":                               {Kind: event.LeaderLost, Cause: event.Resignation, Previous: "{server}", Reason: "{outage}"},
		"Fast failover is armed on me.":                                                                        {Kind: event.Armed},
		"Fast failover is not armed on me: the mode is off.":                                                   {Kind: event.Disarmed, Reason: "the mode is off"},
		"The backstop has switched the plugin off on me, since a quorum answered and still nothing committed.": {Kind: event.BackstopEngaged},
		"The backstop no longer keeps the plugin off on me, since a leader has been steady.":                   {Kind: event.BackstopReleased},
		`me saw an event of the kind "later" in term 4.`:                                                       {Kind: "later"},
	} {
		if e.Server, e.Term = "me", 4; e.String() != want {
			t.Errorf("got  %s\nwant %s", e, want)
		}
		var back event.Event
		text, err := json.Marshal(e)
		if err != nil || json.Unmarshal(text, &back) != nil || !reflect.DeepEqual(back, e) {
			t.Errorf("%s came back as %#v (%v)", text, back, err)
		}
	}
}
