package observe

import (
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/office"
)

const ms = time.Millisecond

func at(millis int64) time.Time { return time.UnixMilli(millis) }

func newJournal() *Journal {
	return NewJournal(&raft.Config{LocalID: "me", LeaderLeaseTimeout: 500 * ms, HeartbeatTimeout: time.Second, ElectionTimeout: time.Second}, nil, hclog.NewNullLogger(), nil)
}

// A witness returns the events that each call adds to its journal.
type witness struct{ *Journal }

func (w witness) look(now time.Time, h heartbeat.Hindsight) []event.Event {
	before := w.seq
	w.Look(now, h, office.Support{}, false)
	return w.Events()[before:]
}

func (w witness) count(now time.Time, silent ...raft.ServerID) []event.Event {
	before := w.seq
	w.Count(now, silent, 3)
	return w.Events()[before:]
}

// following returns the server "me", which has followed "a" in term 1 since the time 0.
func following() witness {
	w := witness{newJournal()}
	w.look(at(0), heartbeat.Hindsight{Term: 1, Leader: "a", Since: at(0)})
	return w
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
		"a long stall of its own":            {hindsight{Slept: at(3000), Woke: at(9000), CutOff: true}, event.Unknown, 6100 * ms},
	} {
		h := tc.h
		h.Term, h.Leader, h.Contact, h.Since = 2, "b", at(9000), at(9100)
		if got := following().look(at(9150), h); len(got) != 1 || got[0].Cause != tc.cause || got[0].Outage != tc.outage {
			t.Errorf("%s: got %q, want %s and %v", name, got, tc.cause, tc.outage)
		}
	}
}

func TestALeaderIsNotBlamedForTheTroubleOfTheOneBefore(t *testing.T) {
	o := following()
	crash := heartbeat.Lapse{Began: at(1000), Ended: at(1050), Cause: heartbeat.CauseRefused, Suspected: true}
	o.look(at(1050), heartbeat.Hindsight{Term: 2, Leader: "b", Since: at(1050), Contact: at(1000), Lapse: crash})
	got := o.look(at(1200), heartbeat.Hindsight{Term: 3, Leader: "c", Since: at(1200), Contact: at(1190), HandedOver: true, Lapse: crash})
	if len(got) != 1 || got[0].Cause != event.Resignation {
		t.Errorf("got %q", got)
	}
}

func TestASuspicionBetweenTwoLooksIsToldOnce(t *testing.T) {
	h := heartbeat.Hindsight{Term: 1, Leader: "a", Lapse: heartbeat.Lapse{Began: at(1000), Ended: at(1100), Cause: heartbeat.CausePaused, Suspected: true}}
	o := following()
	got := append(o.look(at(1150), h), o.look(at(5000), h)...)
	if len(got) != 1 || got[0].Kind != event.LeaderBack || got[0].Outage != 100*ms || !got[0].Time.Equal(at(1100)) {
		t.Errorf("got %q", got)
	}
}

func TestAQuorumIsLostOnceAnOutageLastsAndTooManyAreSilent(t *testing.T) {
	o := following()
	early := o.count(at(900), "a", "b")
	o.look(at(1000), heartbeat.Hindsight{Term: 1, Contact: at(900)})
	if got := slices.Concat(early, o.count(at(1900), "a", "b"), o.count(at(5000), "a")); len(got) > 0 {
		t.Errorf("under a leader, too soon, or with a quorum: %q", got)
	}
	got := append(o.count(at(5000), "a", "b"), o.count(at(6000), "a", "b")...)
	if len(got) != 1 || got[0].Kind != event.QuorumLost || !slices.Equal(got[0].Missing, []raft.ServerID{"a", "b"}) {
		t.Errorf("got %q", got)
	}
}

func TestALookAtASteadyLeaderAllocatesNothing(t *testing.T) {
	o, h := following(), heartbeat.Hindsight{Term: 1, Leader: "a"}
	if allocs := testing.AllocsPerRun(100, func() { o.Look(at(1000), h, office.Support{}, false); o.Count(at(1000), nil, 3) }); allocs > 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestAFloodOfSmallEventsLeavesTheElectionsInTheLog(t *testing.T) {
	l := newJournal()
	for _, kind := range []event.Kind{event.LeaderElected, event.PathChanged} {
		for range 1000 {
			l.Record(event.Event{Kind: kind})
		}
	}
	if got := l.Events(); len(got) != 2*kept || got[0].Seq != 1001-kept || got[kept].Seq != 2001-kept {
		t.Errorf("kept %d, from %d on", len(got), got[0].Seq)
	}
}

func TestAReaderCannotChangeTheLog(t *testing.T) {
	l := newJournal()
	l.Record(event.Event{Missing: []raft.ServerID{"a"}})
	l.Events()[0].Missing[0] = "c"
	if got := l.Events()[0].Missing[0]; got != "a" {
		t.Errorf("got %s", got)
	}
}
