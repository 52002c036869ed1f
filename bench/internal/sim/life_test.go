package sim

import (
	"math"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
)

const day = 24 * time.Hour

func TestFaultsFollowTheSeedAlone(t *testing.T) {
	long, short := drawFaults(1, 3, day), drawFaults(1, 3, time.Hour)
	if !slices.Equal(short, long[:len(short)]) || long[len(short)].at < time.Hour {
		t.Error("an hour is not the start of the day")
	}
	if slices.Equal(short, drawFaults(2, 3, time.Hour)) {
		t.Error("two seeds give one schedule")
	}
}

func TestFaultsFollowTheModel(t *testing.T) {
	var (
		counts = map[fault.Kind]float64{}
		free   [3]time.Duration
		long   float64
	)
	for _, f := range drawFaults(0, 3, 10*day) {
		if counts[f.kind]++; f.kind == fault.Killed || f.kind == fault.PowerLost || f.kind == fault.DiskStalled {
			continue
		}
		m := stallModel[slices.IndexFunc(stallModel, func(m stallSource) bool { return m.kind == f.kind })]
		if f.at <= free[f.node] || f.length < m.least || f.length > m.most {
			t.Fatalf("%+v overlaps the last stall, or is out of bounds", f)
		}
		if free[f.node] = f.at + f.length; f.kind == fault.Paused && f.length > 100*ms {
			long++
		}
	}
	for kind, want := range map[fault.Kind]float64{fault.Paused: 43200, fault.Frozen: 720, fault.Lossy: 1440, fault.DiskStalled: 4320, fault.Killed: 480, fault.PowerLost: 480} {
		if math.Abs(counts[kind]/want-1) > 0.1 {
			t.Errorf("%v of %v in ten days, want about %v", counts[kind], kind, want)
		}
	}
	if share := long / counts[fault.Paused]; math.Abs(share-0.032) > 0.004 {
		t.Errorf("%.3f of the pauses are above 100 ms, want 0.032", share)
	}
}

// lifeOf runs the faults a second in. Their nodes count from the leader.
func lifeOf(t *testing.T, name string, faults ...incident) (life result.Life, outages []result.Outage, restarts []result.Restart) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := bootRaft(system.Among(system.All, name)[0], lan.job(result.ExpLife).Key, 0)
		c.settle(system.Warmup)
		leader, _ := c.leader()
		for i := range faults {
			faults[i].node, faults[i].at = (leader+faults[i].node)%lan.nodes, faults[i].at+time.Second
		}
		life, outages, restarts = c.live(lan.rtt, faults, 30*time.Second)
		if violations := c.close(); len(violations) > 0 {
			t.Error(violations)
		}
	})
	return life, outages, restarts
}

func TestLifeCountsStalls(t *testing.T) {
	for name, tc := range map[string]struct {
		system      string
		incident    incident
		needless    int
		least, most float64 // seconds unavailable
	}{
		"a follower's pause is free":      {system.Stock, incident{kind: fault.Paused, node: 1, length: 300 * ms}, 0, 0, 0},
		"a leader's pause is waited out":  {system.Stock, incident{kind: fault.Paused, length: 300 * ms}, 0, 0.3, 0.31},
		"a leader's freeze is waited out": {system.Stock, incident{kind: fault.Frozen, length: 300 * ms}, 0, 0.3, 0.31},
		"a leader's loss delays writes":   {system.Consul, incident{kind: fault.Lossy, length: 10 * time.Second}, 0, 0.2, 30},
		"a paused leader is replaced":     {system.Default, incident{kind: fault.Paused, length: 300 * ms}, 1, 0.03, 0.1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			life, outages, _ := lifeOf(t, tc.system, tc.incident)
			// Under loss, chance decides whether the leader lasts.
			elections := life.Needless == tc.needless || tc.incident.kind == fault.Lossy
			if !elections || life.UnavailableS < tc.least || life.UnavailableS > tc.most || len(outages) > 0 {
				t.Errorf("got %+v and %v, want %d needless elections and %v to %v s", life, outages, tc.needless, tc.least, tc.most)
			}
		})
	}
}

// The second failure finds a quorum only if the first node has restarted.
func TestLifeCountsFailures(t *testing.T) {
	life, outages, _ := lifeOf(t, system.Default, incident{kind: fault.Killed, length: time.Second}, incident{kind: fault.PowerLost, at: 20 * time.Second, length: time.Second})
	if len(outages) != 2 || outages[0].Failure != result.Crash || outages[1].Failure != result.PowerLoss {
		t.Fatalf("the outages are %+v", outages)
	}
	if sum := (outages[0].Ms + outages[1].Ms) / 1000; life.Needless != 0 || sum < 0.03 || sum > 0.5 || math.Abs(life.UnavailableS-sum) > 0.005 {
		t.Errorf("got %+v with outages %+v", life, outages)
	}
}

func TestIdleClientDoesNotWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		writes := 0
		c := startClient(func() time.Duration { writes++; return slowWrite })
		c.during(func() { time.Sleep(10*writeGap - ms) })
		time.Sleep(time.Hour)
		if unavailable := c.stop(); writes != 11 || unavailable != 0 {
			t.Errorf("%d writes and %v unavailable, want 11 and none", writes, unavailable)
		}
	})
}

func TestLifePlanGivesEachSystemTheSameSeeds(t *testing.T) {
	jobs := Plan{Systems: system.All, Length: 48 * time.Hour, Trials: 2}.Life()
	if len(jobs) != 14 {
		t.Fatalf("%d jobs, want two for each of seven systems", len(jobs))
	}
	for i, job := range jobs {
		want := 48 * time.Hour
		if job.Key.System == system.Paper {
			want = time.Hour
		}
		if job.Life != want || job.First != i%2 {
			t.Errorf("%v lives for %v, want %v with seed %d", job, job.Life, want, i%2)
		}
	}
}

func TestStalledDiskCostsThePluginAHandoverAndStockTheWholeStall(t *testing.T) {
	stall := incident{kind: fault.DiskStalled, length: 4 * time.Second}
	if life, _, _ := lifeOf(t, system.Default, stall); life.Handovers != 1 || life.Needless != 0 || life.UnavailableS > 1 {
		t.Errorf("with the plugin: %+v", life)
	}
	if life, _, _ := lifeOf(t, system.Stock, stall); life.Handovers != 0 || life.Needless != 0 || life.UnavailableS < 3.9 {
		t.Errorf("with stock raft: %+v", life)
	}
}
