package history

import (
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

const ms = time.Millisecond

func at(millis int64) time.Time { return time.UnixMilli(millis) }

// following returns the Outages of the server "me", which has followed "a" in term 1 since the time 0.
func following() *Outages {
	o := NewOutages(Config{Self: "me", Lease: 500 * ms, Election: time.Second, Every: 200 * ms}, at(0))
	o.Look(at(0), heartbeat.Hindsight{Term: 1, Leader: "a", Since: at(0)}, nil)
	return o
}

func TestAFollowerWeighsItsEvidence(t *testing.T) {
	type (
		hindsight = heartbeat.Hindsight
		lapse     = heartbeat.Lapse
	)
	pause := lapse{Began: at(8700), Ended: at(8900), Cause: heartbeat.CausePaused}
	suspected, old := pause, lapse{Began: at(5000), Ended: at(5200), Cause: heartbeat.CausePaused, Suspected: true}
	suspected.Suspected = true
	for name, tc := range map[string]struct {
		h      hindsight
		cause  event.Cause
		outage time.Duration
	}{
		"nothing":                            {hindsight{}, event.Unknown, 100 * ms},
		"a crash in a transfer":              {hindsight{Transfer: at(8990), Lapse: lapse{Began: at(9000), Cause: heartbeat.CauseRefused, Suspected: true}}, event.Crash, 100 * ms},
		"a transfer whose farewell was lost": {hindsight{Transfer: at(8990), Lapse: lapse{Began: at(9000), Cause: heartbeat.CauseSilent}}, event.Transfer, 100 * ms},
		"a shutdown after a failed transfer": {hindsight{Transfer: at(7000), HandedOver: true}, event.Resignation, 100 * ms},
		"a pause that cost the lease":        {hindsight{Lapse: pause, CutOff: true}, event.Pause, 400 * ms},
		"a pause that began an election":     {hindsight{Lapse: suspected, HandedOver: true}, event.Pause, 400 * ms},
		"a shutdown after a harmless pause":  {hindsight{Lapse: pause, HandedOver: true}, event.Resignation, 100 * ms},
		"a lost lease, long after a pause":   {hindsight{Lapse: old, CutOff: true}, event.Quorum, 100 * ms},
		"a short stall of its own":           {hindsight{Slept: at(8900), Woke: at(8950), HandedOver: true}, event.Resignation, 100 * ms},
		"a long stall of its own, long ago":  {hindsight{Slept: at(1000), Woke: at(7000), HandedOver: true}, event.Resignation, 100 * ms},
		"a leader that missed it":            {hindsight{Slept: at(3000), Woke: at(9000), CutOff: true}, event.Quorum, 6100 * ms},
		"a group that did not":               {hindsight{Slept: at(3000), Woke: at(9000), Elected: true}, event.Unknown, 6100 * ms},
	} {
		h := tc.h
		h.Term, h.Leader, h.Contact, h.Since = 2, "b", at(9000), at(9100)
		if got := following().Look(at(9150), h, nil); len(got) != 1 || got[0].Cause != tc.cause || got[0].Outage != tc.outage {
			t.Errorf("%s: got %q, want %s and %v", name, got, tc.cause, tc.outage)
		}
	}
}

func TestALeaderIsNotBlamedForTheTroubleOfTheOneBefore(t *testing.T) {
	o := following()
	crash := heartbeat.Lapse{Began: at(1000), Ended: at(1050), Cause: heartbeat.CauseRefused, Suspected: true}
	o.Look(at(1050), heartbeat.Hindsight{Term: 2, Leader: "b", Since: at(1050), Contact: at(1000), Lapse: crash}, nil)
	got := o.Look(at(1200), heartbeat.Hindsight{Term: 3, Leader: "c", Since: at(1200), Contact: at(1190), HandedOver: true, Lapse: crash}, nil)
	if len(got) != 1 || got[0].Cause != event.Resignation {
		t.Errorf("got %q", got)
	}
}

func TestASuspicionIsToldOnceItHasProvedHarmless(t *testing.T) {
	// The suspicion has begun and ended between two looks.
	h := heartbeat.Hindsight{Term: 1, Leader: "a", Lapse: heartbeat.Lapse{Began: at(1000), Ended: at(1100), Cause: heartbeat.CausePaused, Suspected: true}}
	harmless, harmful := following(), following()
	if got := append(harmless.Look(at(1100), h, nil), harmful.Look(at(1100), h, nil)...); len(got) > 0 {
		t.Errorf("at once: %q", got)
	}
	got := append(harmless.Look(at(2100), h, nil), harmless.Look(at(5000), h, nil)...)
	if len(got) != 1 || got[0].Kind != event.LeaderBack || got[0].Outage != 100*ms || !got[0].Time.Equal(at(1100)) {
		t.Errorf("without an election: %q", got)
	}
	h.Term, h.Leader, h.Contact, h.Since = 2, "b", at(1150), at(1200)
	if got := append(harmful.Look(at(1200), h, nil), harmful.Look(at(5000), h, nil)...); len(got) != 1 || got[0].Kind != event.LeaderElected {
		t.Errorf("with an election: %q", got)
	}
}

func TestAQuorumIsLostOnlyByVotersThatAreKnownToBeSilent(t *testing.T) {
	peers := []heartbeat.PeerStatus{{Peer: heartbeat.Peer{ID: "a"}}, {Peer: heartbeat.Peer{ID: "stock"}}, {Peer: heartbeat.Peer{ID: "x", NonVoter: true}}}
	o := following()
	o.Count(at(0), peers, true)
	o.Look(at(1000), heartbeat.Hindsight{Term: 1, Contact: at(900)}, nil)
	if got := o.Count(at(2000), peers, true); len(got) > 0 {
		t.Errorf("before anyone was asked: %q", got)
	}
	o.Asked("a", at(2000))
	o.Asked("stock", at(2000))
	o.Answered("stock", true)
	if got := o.Count(at(3000), peers, true); len(got) > 0 {
		t.Errorf("after one has answered: %q", got)
	}
	o.Asked("stock", at(3000))
	if got := o.Count(at(4000), peers, false); len(got) > 0 {
		t.Errorf("on a non-voter: %q", got)
	}
	got := append(o.Count(at(4000), peers, true), o.Count(at(5000), peers, true)...)
	if len(got) != 1 || got[0].Kind != event.QuorumLost || !slices.Equal(got[0].Missing, []raft.ServerID{"a", "stock"}) {
		t.Errorf("got %q", got)
	}
}

func TestALookAtASteadyLeaderAllocatesNothing(t *testing.T) {
	o, h, peers := following(), heartbeat.Hindsight{Term: 1, Leader: "a"}, []heartbeat.PeerStatus{{Peer: heartbeat.Peer{ID: "a"}}}
	if allocs := testing.AllocsPerRun(100, func() { o.Look(at(1000), h, nil); o.Count(at(1000), peers, true) }); allocs > 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestAConditionThatShowsInOneSampleIsNoEvent(t *testing.T) {
	var c Conditions
	var got []event.Kind
	for _, bad := range []bool{false, false, true, false, false, true, true, true} {
		s := Sample{Paths: []Path{{"a", "udp"}}}
		if bad {
			s = Sample{Unarmed: "why", Paths: []Path{{"a", "none"}}}
		}
		for _, e := range c.Look(at(0), s) {
			got = append(got, e.Kind)
		}
	}
	if want := []event.Kind{event.Armed, event.PathChanged, event.Disarmed}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if c.Look(at(0), Sample{}); len(c.paths) > 0 {
		t.Errorf("a member that has left is remembered: %v", c.paths)
	}
}

func TestAFloodOfSmallEventsLeavesTheElectionsInTheLog(t *testing.T) {
	var l Log
	for _, kind := range []event.Kind{event.LeaderElected, event.PathChanged} {
		for range 1000 {
			l.Add(event.Event{Kind: kind})
		}
	}
	if got := l.Events(); len(got) != 2*kept || got[0].Seq != 1001-kept || got[kept].Seq != 2001-kept {
		t.Errorf("kept %d, from %d on", len(got), got[0].Seq)
	}
}

func TestAReaderCannotChangeTheLog(t *testing.T) {
	var l Log
	l.Add(event.Event{Missing: []raft.ServerID{"a"}}).Missing[0] = "b"
	l.Events()[0].Missing[0] = "c"
	if got := l.Events()[0].Missing[0]; got != "a" {
		t.Errorf("got %s", got)
	}
}
