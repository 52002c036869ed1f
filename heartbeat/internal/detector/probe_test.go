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

func TestOnlyALeaderThatOutlivesARefusalDiscreditsIt(t *testing.T) {
	for name, tc := range map[string]struct {
		heard     []time.Duration // after the refusal
		session   uint64
		discredit bool
	}{
		"a dead leader's last datagram": {[]time.Duration{ms}, leaderRun, false},
		"a new run":                     {[]time.Duration{ms, 20 * ms}, leaderRun + 1, false},
		"a leader that wakes at once":   {[]time.Duration{ms, 20 * ms}, leaderRun, true},
		"a leader that wakes later":     {[]time.Duration{20 * ms}, leaderRun, true},
	} {
		r := tunedWith(t, tolerant)
		r.probe(false)
		refused, needless := r.now, false
		r.Advance(ms, r.now)
		for _, after := range tc.heard {
			r.now = refused.Add(after)
			needless = r.Return(tc.session, r.now) || needless
		}
		r.Enter(true, r.now)
		for range 200 {
			r.now = r.now.Add(h)
			r.beat()
		}
		if r.probe(false); r.Suspected() == tc.discredit || needless != tc.discredit {
			t.Errorf("%s: needless is %v, and the next refusal counts %v", name, needless, r.Suspected())
		}
	}
}
