// Package report turns results into tables and plots.
package report

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
)

// A Report presents a set of results. It leaves out what was not measured.
type Report struct{ figures figures }

// New returns the report on the results.
func New(results *result.Set) Report { return Report{figures{results}} }

// A section is a table, with the name that marks its place in the manual.
type section struct {
	name, title string
	table       *table
}

func (r Report) sections() []section {
	f := r.figures
	return []section{
		{"runs", "Runs", f.runTable()},
		{"outages", "The outage map: from the moment at which a quorum could work to the next commit (simulated; ms)", f.mapTable()},
		{"failover-wan", "Failover, 5 nodes at 100 ms (simulated; ms)", f.failoverTable(result.ExpFailover, result.WAN)},
		{"failover-lan", "Failover, 3 nodes at 1 ms (simulated; ms)", f.failoverTable(result.ExpFailover, result.LAN)},
		{"regions", "Failover, five regions (simulated; ms)", f.failoverTable(result.ExpRegions, result.Regions)},
		{"failover-kill", "Failover after a kill (simulated; ms)", f.killTable()},
		{"real-failover", "Failover (real processes; ms)", f.realFailoverTable()},
		{"shutdown", "Clean shutdown (simulated; ms)", f.shutdownTable()},
		{"life", "A life of stalls and failures, 3 nodes at 1 ms (simulated)", f.lifeTable()},
		{"life-outages", "Outages in that life (simulated; ms)", f.outageTable()},
		{"life-restarts", "The same life with restarts (simulated)", f.restartTable()},
		{"noise", "Jitter and 5% loss (simulated; Et in ms, after even loss / bursts)", f.noiseTable()},
		{"rtt", "Changing RTT (simulated)", f.rttTable()},
		{"loss", "Loss from 0 to 30% and back (simulated; h in ms, the leader's traffic in kB/s)", f.lossTable()},
		{"real-cost", "An idle leader's processor time (real processes; % of a core)", f.costTable()},
		{"real-load", "Throughput (real processes; latency in ms)", f.loadTable()},
		{"real-overhead", "Overhead under load, 5 nodes on loopback (real processes; 95% intervals)", f.overheadTable()},
		{"real-idle", "Idle processor time on loopback (real processes; 95% intervals)", f.idleTable()},
		{"real-floor", "Tuning.Floor, 3 nodes on loopback (real processes; a frozen leader; ms)", f.floorTable()},
		{"real-lease", "Reads under the lease (real processes)", f.leaseTable()},
		{"real-groups", "Idle groups of three in one process (real sockets; costs are for each group)", f.groupsTable()},
		{"allocs", "Allocations (Go benchmarks, real)", f.allocTable()},
	}
}

// Markdown returns all tables.
func (r Report) Markdown() string {
	var b strings.Builder
	for _, s := range r.sections() {
		if text := s.table.String(); text != "" {
			fmt.Fprintf(&b, "\n## %s\n\n%s", s.title, text)
		}
	}
	return b.String()
}

// Save writes report.md and the plots into the directory.
func (r Report) Save(dir string) error {
	if err := os.WriteFile(filepath.Join(dir, "report.md"), []byte("# Benchmark results\n"+r.Markdown()), 0o644); err != nil {
		return err
	}
	return r.savePlots(dir)
}
