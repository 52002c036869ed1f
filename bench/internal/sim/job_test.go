package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

func jobOn(at place, experiment, sys string, trials int, steps ...Step) Job {
	job := at.job(experiment)
	job.Key.System, job.Trials, job.Steps, job.Series = sys, trials, steps, true
	return job
}

// The bounds follow from the protocols alone. At RTT 100 ms the last heartbeat
// arrives up to 50 ms after the failure, and a vote and a write take a round trip each.
func TestFailoverIsTimedFromTheFailure(t *testing.T) {
	for _, tc := range []struct {
		experiment, system string
		earliest, latest   float64 // detection
	}{
		{result.ExpFailover, system.Stock, 900, 3050},
		{result.ExpFailover, system.Watcher, 400, 1700},
		{result.ExpFailover, system.Default, 100, 151},
		{result.ExpFailover, system.PaxosFixed, 950, 1050},
		{result.ExpFailover, system.PaxosTuned, 100, 151},
		{result.ExpShutdown, system.Default, 50, 51},
	} {
		t.Run(tc.experiment+"/"+tc.system, func(t *testing.T) {
			t.Parallel()
			rows := jobOn(wan, tc.experiment, tc.system, 2).Run(t).Failovers
			if len(rows) != 2 {
				t.Fatalf("%d rows, want 2", len(rows))
			}
			for _, r := range rows {
				if r.Outcome != result.Replaced || r.DetectMs < tc.earliest || r.DetectMs > tc.latest ||
					r.LeaderMs < r.DetectMs+99 || r.CommitMs < r.LeaderMs+99 || r.Terms < 1 || r.AllowanceMs != 0 {
					t.Errorf("%+v, want nothing learned, and detection from %v to %v ms", r, tc.earliest, tc.latest)
				}
			}
		})
	}
}

// A frozen leader is suspected after Et, 50 ms from its last heartbeat.
func TestKilledLeaderIsSuspectedBeforeEt(t *testing.T) {
	for _, r := range jobOn(lan.killed(), result.ExpFailover, system.Default, 5).Run(t).Failovers {
		if r.Outcome != result.Replaced || r.DetectMs > 30 {
			t.Errorf("got %+v", r)
		}
	}
	if r := jobOn(lan.killed(), result.ExpFailover, system.PaxosTuned, 1).Run(t).Failovers[0]; r.Outcome != result.Replaced {
		t.Errorf("got %+v", r)
	}
}

func TestLeaseBelowTheRoundTripIsUnsteady(t *testing.T) {
	rows := jobOn(wan, result.ExpFailover, system.Low, 100).Run(t).Failovers
	if len(rows) != hopeless || slices.ContainsFunc(rows, func(r result.Failover) bool { return r.Outcome != result.Unsteady }) {
		t.Errorf("got %+v, want %d unsteady trials and no more", rows, hopeless)
	}
}

func TestStepsSeeElectionsAndOutages(t *testing.T) {
	steps := jobOn(lan, result.ExpRTT, system.Low, 1,
		Step{Link{RTT: ms}, 2 * time.Second}, Step{Link{RTT: ms, Loss: 1}, 3 * time.Second}, Step{Link{RTT: ms}, 5 * time.Second},
	).Run(t).Steps
	if calm := steps[0]; calm.Elections != 0 || calm.LeaderlessS != 0 || calm.UDPRate != 0 || calm.TCPRate == 0 || calm.FinalEtMs != 100 {
		t.Errorf("on a good link: %+v", calm)
	}
	if cut := steps[1]; cut.Elections != 0 || cut.LeaderlessS < 2.7 || cut.LeaderlessS > 3.001 {
		t.Errorf("with all links dead for 3 s: %+v", cut)
	}
	if healed := steps[2]; healed.Elections == 0 || healed.LeaderlessS > 4 {
		t.Errorf("once they work again: %+v", healed)
	}
}

func TestStepsFollowEt(t *testing.T) {
	set := jobOn(place{result.Gradual, 3, 60 * ms, 0}, result.ExpRTT, system.Default, 1,
		Step{Link{RTT: 60 * ms}, time.Second}, Step{Link{RTT: 100 * ms}, 10 * time.Second},
	).Run(t)
	before, after := set.Steps[0], set.Steps[1]
	if before.FinalEtMs != 60 || before.SettleS != 0 || after.FinalEtMs != 100 || after.SettleS == 0 || after.UDPRate >= before.UDPRate {
		t.Errorf("before: %+v\nafter: %+v", before, after)
	}
	if n := len(set.Samples); n != 11 || set.Samples[n-1].AtS != 11 {
		t.Errorf("samples are %+v, want one for each of 11 seconds", set.Samples)
	}
}

func TestLedgerSeesAConflict(t *testing.T) {
	l := &ledger{values: make(map[uint64][]byte)}
	for _, value := range []string{"a", "a", "b"} {
		l.decide(3, []byte(value))
	}
	if len(l.conflicts) != 1 {
		t.Errorf("conflicts are %q, want one", l.conflicts)
	}
}

func TestPlansAreDistinctAndWellFormed(t *testing.T) {
	for _, p := range []Plan{{Systems: system.All}, {Systems: system.All, Full: true}, {Systems: system.All, Trials: 101}} {
		names, trials := make(map[string]bool), 0
		for _, job := range slices.Concat(p.Failover(), p.Regions(), p.Shutdown(), p.Noise(), p.RTT(), p.Loss(), p.Life()) {
			if names[job.String()] || job.Trials < 1 {
				t.Errorf("%v is empty, or shares its name and so its files", job)
			}
			names[job.String()] = true
			if slices.ContainsFunc(job.Steps, func(s Step) bool { return s.Hold < time.Second || s.Hold%time.Second != 0 }) {
				t.Errorf("%v has a step that is not whole seconds", job)
			}
			if job.Key == (result.Key{Experiment: result.ExpFailover, Source: result.Simulated, Scenario: result.WAN, Nodes: 5, System: system.Default}) {
				trials += job.Trials
			}
		}
		if p.Full && trials != 1000 || p.Trials > 0 && trials != p.Trials {
			t.Errorf("%d failures with Full %v and Trials %d", trials, p.Full, p.Trials)
		}
	}
}

func TestRegionsAreSymmetric(t *testing.T) {
	for i, row := range regionRTTs {
		for j, rtt := range row {
			if rtt != regionRTTs[j][i] || i != j && (rtt < 100 || rtt > 310) {
				t.Errorf("%d to %d is %d ms, and back %d", i, j, rtt, regionRTTs[j][i])
			}
		}
	}
}
