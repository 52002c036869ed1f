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

func (f figures) headline() *table {
	systems := system.Among(system.All, system.Stock, system.Consul, system.Default, system.Jitter)
	title, elections := f.needlessColumn(systems)
	t := newTable(1, "Simulated: mean time to a new leader", placeNames[result.WAN], placeNames[result.LAN], placeNames[result.Regions], title)
	for i, sys := range systems {
		mean := func(experiment, scenario string) string {
			return unit(figure(stats.Mean(f.failures(experiment, scenario, sys.Name).times(elected))), " ms")
		}
		t.add(sys.Label, mean(result.ExpFailover, result.WAN), mean(result.ExpFailover, result.LAN), mean(result.ExpRegions, result.Regions), elections[i])
	}
	return t
}

func (f figures) failoverTable(experiment, scenario string) *table {
	t := newTable(1, "System", "Trials", "Detection", "New leader", "p99", "First write", "Split votes")
	for _, sys := range system.All {
		trials := f.failures(experiment, scenario, sys.Name)
		if len(trials) == 0 {
			continue
		}
		split := percent(trials.splitShare())
		if sys.Paxos {
			split = missing // its ballots skip numbers, and are ordered
		}
		count := trials.count()
		if n := len(trials.learned(true)); n > 0 {
			count += fmt.Sprintf(", %d after a stall", n)
		}
		t.add(sys.Label, count, figure(stats.Mean(trials.times(detected))), figure(stats.Mean(trials.times(elected))),
			figure(stats.Quantile(trials.times(elected), 0.99)), figure(stats.Mean(trials.times(committed))), split)
	}
	return t
}

func (f figures) killTable() *table {
	t := newTable(2, "Cluster", "System", "Trials", "Detection", "New leader", "Slowest", "First write")
	for _, scenario := range []string{result.WAN, result.LAN} {
		for _, sys := range system.All {
			if trials := f.failures(result.ExpFailover, result.Killed(scenario), sys.Name); len(trials) > 0 {
				t.add(placeNames[scenario], sys.Label, trials.count(), figure(stats.Mean(trials.times(detected))), figure(stats.Mean(trials.times(elected))),
					figure(stats.Quantile(trials.times(elected), 1)), figure(stats.Mean(trials.times(committed))))
			}
		}
	}
	return t
}

func (f figures) realFailoverTable() *table {
	t := newTable(3, "Cluster", "Failure", "System", "Trials", "RTT", "Et", "Detection", "New leader", "First write", "Against simulation")
	for _, place := range []string{result.WAN, result.LAN} {
		for _, failure := range []struct {
			label, scenario string
			learned         bool
		}{
			{"freeze", place, false}, {"freeze, after a stall", place, true},
			{"kill", result.Killed(place), false}, {"kill, without UDP", result.Killed(result.WithoutUDP(place)), false},
		} {
			for _, sys := range system.All {
				if trials := f.failures(result.ExpRealFailover, failure.scenario, sys.Name).learned(failure.learned); len(trials) > 0 {
					simulated := f.failures(result.ExpFailover, failure.scenario, sys.Name).learned(failure.learned)
					t.add(append([]string{placeNames[place], failure.label, sys.Label}, trials.against(simulated, sys)...)...)
				}
			}
		}
	}
	return t
}

// against returns the figures of real trials, and their gap to simulated ones.
func (f failures) against(simulated failures, sys system.System) []string {
	times, rtt, gap := f.times(elected), missing, missing
	if sys.Layer {
		rtt = fixed(stats.Mean(f.times(func(r result.Failover) float64 { return r.RTTMs })), 1)
	}
	mean := figure(stats.Mean(times))
	if len(times) > 1 {
		mean += " ± " + figure(stats.Margin(times))
	}
	if base := simulated.times(elected); len(base) > 0 && len(times) > 0 {
		gap = fmt.Sprintf("%+.0f%%", 100*(stats.Mean(times)/stats.Mean(base)-1))
	}
	return []string{
		f.count(), rtt, figure(stats.Mean(f.times(func(r result.Failover) float64 { return r.EtMs }))),
		figure(stats.Mean(f.times(detected))), mean, figure(stats.Mean(f.times(committed))), gap,
	}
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
