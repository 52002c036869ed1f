package detector

import (
	"testing"
	"time"
)

var tolerant = Settings{Probes: true, Tolerance: 450 * ms, Limit: 500 * ms}

// probe waits for the next probe, and has the kernel answer it at once.
func (r *rig) probe(accepted bool) {
	for {
		r.now = r.NextCheck(r.now, r.now.Add(time.Second))
		if p, due := r.Probe(r.now); due {
			r.Probed(p, accepted, r.now)
			return
		}
	}
}

func TestANewRunOfTheLeaderGetsNoAllowanceAndTeachesNothing(t *testing.T) {
	r := tunedWith(t, tolerant)
	heard := r.now
	r.probe(true)
	r.LeaderRuns(leaderRun + 1)
	if r.suspectsAfter(0); r.now.Sub(heard) != 50*ms || r.Cause() != Refused {
		t.Errorf("suspected after %v, with cause %v", r.now.Sub(heard), r.Cause())
	}
	r.Advance(ms, r.now)
	if r.Return(leaderRun+1, r.now) || r.memories != (memories{}) {
		t.Error("the restart was taken for a stall")
	}
}

func TestACloneDoesNotUnseatALeaderThatSpeaks(t *testing.T) {
	r := tunedWith(t, tolerant)
	r.LeaderRuns(leaderRun + 1)
	r.now = r.now.Add(h)
	if r.Check(false, r.now); r.Suspected() {
		t.Fatal("the leader is suspected between two heartbeats")
	}
	r.beat()
	r.probe(true)
	if until := r.deadline(r.now).Sub(r.Heard()); until != tolerant.Tolerance {
		t.Errorf("a pause is then waited out for %v", until)
	}
}
