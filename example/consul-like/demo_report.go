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
func report(w io.Writer, stock, tuned []trial) error {
	var rtt, timeout, interval []time.Duration
	var loss []float64
	for _, t := range tuned {
		for _, p := range t.peers {
			rtt, timeout, interval = append(rtt, p.RTT), append(timeout, p.Timeout), append(interval, p.Interval)
			loss = append(loss, p.Loss)
		}
	}
	before, writesBefore := outages(stock)
	after, writesAfter := outages(tuned)
	// Raft sends a heartbeat every tenth to fifth of its time-out.
	configured := raft.DefaultConfig().HeartbeatTimeout

	table := tabwriter.NewWriter(w, 0, 0, 4, ' ', 0)
	fmt.Fprint(table, "\n\tstock\tdynatune\n")
	fmt.Fprintf(table, "writes down, median\t%s\t%s\n", millis(median(before)), millis(median(after)))
	fmt.Fprintf(table, "writes down, worst\t%s\t%s\n", millis(slices.Max(before)), millis(slices.Max(after)))
	fmt.Fprintf(table, "freezes\t%d\t%d\n", len(stock), len(tuned))
	fmt.Fprintf(table, "writes, all read back\t%d\t%d\n", writesBefore, writesAfter)
	fmt.Fprintf(table, "election time-out Et\t%s\t%s\n", millis(configured), millis(median(timeout)))
	fmt.Fprintf(table, "heartbeat interval h\t%d-%s\t%s\n", (configured / 10).Milliseconds(), millis(configured/5), millis(median(interval)))
	fmt.Fprintf(table, "measured RTT\t-\t%s\n", millis(median(rtt)))
	fmt.Fprintf(table, "measured loss\t-\t%.1f%%\n", 100*median(loss))
	fmt.Fprintf(table, "\nWith dynatune, writes were back %.1f times as fast.\n", float64(median(before))/float64(median(after)))
	return table.Flush()
}

func outages(trials []trial) (lengths []time.Duration, writes int) {
	for _, t := range trials {
		lengths, writes = append(lengths, t.outage), writes+t.acknowledged
	}
	return lengths, writes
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
