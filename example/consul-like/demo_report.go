package main

import (
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/hashicorp/raft"
)

// report prints the two clusters' trials side by side.
func report(w io.Writer, stock, tuned results) error {
	var rtt, timeout, interval []time.Duration
	var loss []float64
	for _, t := range tuned.freezes {
		for _, p := range t.peers {
			rtt, timeout, interval = append(rtt, p.RTT), append(timeout, p.Timeout), append(interval, p.Interval)
			loss = append(loss, p.Loss)
		}
	}
	// Raft sends a heartbeat every tenth to fifth of its time-out.
	configured := raft.DefaultConfig().HeartbeatTimeout

	table := tabwriter.NewWriter(w, 0, 0, 4, ' ', 0)
	fmt.Fprint(table, "\n\tstock\tdynatune\n")
	row := func(name string, figure func([]trial) string, stock, tuned []trial) {
		cells := [2]string{"-", "-"} // for a cluster that ran out of time
		for i, trials := range [][]trial{stock, tuned} {
			if len(trials) > 0 {
				cells[i] = figure(trials)
			}
		}
		fmt.Fprintf(table, "%s\t%s\t%s\n", name, cells[0], cells[1])
	}
	row("freeze: writes down, median", medianOutage, stock.freezes, tuned.freezes)
	row("freeze: writes down, worst", worstOutage, stock.freezes, tuned.freezes)
	row("kill: writes down, median", medianOutage, stock.kills, tuned.kills)
	row("kill: writes down, worst", worstOutage, stock.kills, tuned.kills)
	row("pause: writes down, median", medianOutage, stock.pauses, tuned.pauses)
	row("pause: elections", elections, stock.pauses, tuned.pauses)
	row("restart of all: writes down", medianOutage, stock.restarts, tuned.restarts)
	fmt.Fprintf(table, "freezes, kills, pauses\t%s\t%s\n", stock.counts(), tuned.counts())
	fmt.Fprintf(table, "writes, all read back\t%d\t%d\n", stock.writes(), tuned.writes())
	fmt.Fprintf(table, "election time-out Et\t%s\t%s\n", millis(configured), millis(median(timeout)))
	fmt.Fprintf(table, "heartbeat interval h\t%d-%s\t%s\n", (configured / 10).Milliseconds(), millis(configured/5), millis(median(interval)))
	fmt.Fprintf(table, "measured RTT\t-\t%s\n", millis(median(rtt)))
	fmt.Fprintf(table, "measured loss\t-\t%.1f%%\n", 100*median(loss))
	fmt.Fprintf(table, "\nWith dynatune, writes were back %.1f times as fast after a freeze", gain(stock.freezes, tuned.freezes))
	if len(stock.kills) > 0 && len(tuned.kills) > 0 {
		fmt.Fprintf(table, ", and %.1f times after a kill", gain(stock.kills, tuned.kills))
	}
	fmt.Fprintln(table, ".")
	return table.Flush()
}

func (r results) counts() string {
	return fmt.Sprintf("%d, %d, %d", len(r.freezes), len(r.kills), len(r.pauses))
}

func (r results) writes() (n int) {
	for _, t := range slices.Concat(r.freezes, r.kills, r.pauses, r.restarts) {
		n += t.acknowledged
	}
	return n
}

func outages(trials []trial) (lengths []time.Duration) {
	for _, t := range trials {
		lengths = append(lengths, t.outage)
	}
	return lengths
}

func medianOutage(trials []trial) string { return millis(median(outages(trials))) }

func worstOutage(trials []trial) string { return millis(slices.Max(outages(trials))) }

func elections(trials []trial) string {
	var n uint64
	for _, t := range trials {
		n += t.elections
	}
	return fmt.Sprint(n)
}

func gain(stock, tuned []trial) float64 {
	return float64(median(outages(stock))) / float64(median(outages(tuned)))
}

func median[T time.Duration | float64](values []T) T {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func millis(d time.Duration) string {
	if d < 10*time.Millisecond {
		return fmt.Sprintf("%.2f ms", d.Seconds()*1000)
	}
	return fmt.Sprintf("%.0f ms", d.Seconds()*1000)
}
