package report

import (
	"fmt"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

var placeNames = map[string]string{
	result.WAN: "5 nodes, 100 ms", result.LAN: "3 nodes, 1 ms", result.Regions: "5 regions", result.Loopback: "loopback",
}

// count says how many trials had a result, and what became of the others.
func (f failures) count() string {
	replaced, stuck := len(f.with(result.Replaced)), len(f.with(result.NoSuccessor))
	switch {
	case replaced+stuck == 0:
		return "no steady leader"
	case stuck > 0:
		return fmt.Sprintf("%d, and %d never replaced", replaced, stuck)
	case replaced < len(f):
		return fmt.Sprintf("%d of %d steady", replaced, len(f))
	}
	return fmt.Sprint(replaced)
}

// needless returns the rate of needless elections to put beside a failover time.
// It means nothing for a system that has no leader to lose.
func (f figures) needless(scenario, system string) string {
	noise := f.steps(result.ExpNoise, scenario, 0, system)
	if noise.leaderlessShare() > 0.5 {
		return "mostly leaderless"
	}
	return figure(noise.electionsPerHour())
}

func (f figures) headline() *table {
	t := newTable(1, "Simulated: mean time to a new leader", placeNames[result.WAN], placeNames[result.LAN], placeNames[result.Regions])
	for _, sys := range system.Among(system.All, system.Stock, system.Consul, system.Default, system.Jitter) {
		mean := func(experiment, scenario string) string {
			return unit(figure(stats.Mean(f.failures(experiment, scenario, sys.Name).times(elected))), " ms")
		}
		if len(f.failures(result.ExpFailover, "", sys.Name)) > 0 {
			t.add(sys.Label, mean(result.ExpFailover, result.WAN), mean(result.ExpFailover, result.LAN), mean(result.ExpRegions, result.Regions))
		}
	}
	return t
}

func (f figures) failoverTable(experiment, scenario string) *table {
	t := newTable(1, "System", "Trials", "Detection", "New leader", "p99", "First write", "Split votes", "Needless elections an hour")
	for _, sys := range system.All {
		trials := f.failures(experiment, scenario, sys.Name)
		if len(trials) == 0 {
			continue
		}
		split := percent(trials.splitShare())
		if sys.Paxos {
			split = missing // its ballots skip numbers, and are ordered
		}
		t.add(sys.Label, trials.count(), figure(stats.Mean(trials.times(detected))), figure(stats.Mean(trials.times(elected))),
			figure(stats.Quantile(trials.times(elected), 0.99)), figure(stats.Mean(trials.times(committed))), split, f.needless(scenario, sys.Name))
	}
	return t
}

func (f figures) realFailoverTable() *table {
	t := newTable(2, "Cluster", "System", "Trials", "RTT", "Et", "Detection", "New leader", "First write", "Against simulation")
	for _, scenario := range []string{result.WAN, result.LAN} {
		for _, sys := range system.All {
			trials := f.failures(result.ExpRealFailover, scenario, sys.Name)
			if len(trials) == 0 {
				continue
			}
			times, rtt, gap := trials.times(elected), missing, missing
			if sys.Layer {
				rtt = fixed(stats.Mean(trials.times(func(r result.Failover) float64 { return r.RTTMs })), 1)
			}
			mean := figure(stats.Mean(times))
			if len(times) > 1 {
				mean += " ± " + figure(stats.Margin(times))
			}
			if simulated := f.failures(result.ExpFailover, scenario, sys.Name).times(elected); len(simulated) > 0 && len(times) > 0 {
				gap = fmt.Sprintf("%+.0f%%", 100*(stats.Mean(times)/stats.Mean(simulated)-1))
			}
			t.add(placeNames[scenario], sys.Label, trials.count(), rtt, figure(stats.Mean(trials.times(func(r result.Failover) float64 { return r.EtMs }))),
				figure(stats.Mean(trials.times(detected))), mean, figure(stats.Mean(trials.times(committed))), gap)
		}
	}
	return t
}

func (f figures) shutdownTable() *table {
	t := newTable(2, "Cluster", "System", "Trials", "New leader", "Slowest", "First write")
	for _, scenario := range []string{result.WAN, result.LAN} {
		for _, sys := range system.All {
			if trials := f.failures(result.ExpShutdown, scenario, sys.Name); len(trials) > 0 {
				t.add(placeNames[scenario], sys.Label, trials.count(), figure(stats.Mean(trials.times(elected))),
					figure(stats.Quantile(trials.times(elected), 1)), figure(stats.Mean(trials.times(committed))))
			}
		}
	}
	return t
}
