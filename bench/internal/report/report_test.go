package report

import (
	"encoding/xml"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

func key(experiment, scenario string, nodes int, sys string) result.Key {
	return result.Key{Experiment: experiment, Scenario: scenario, Nodes: nodes, System: sys}
}

func replaced(k result.Key, times ...float64) (rows []result.Failover) {
	for _, ms := range times {
		rows = append(rows, result.Failover{Key: k, Outcome: result.Replaced, DetectMs: ms / 2, LeaderMs: ms, CommitMs: ms + 100, Terms: 1})
	}
	return rows
}

// invented returns results for every table and plot, from which the figures
// are easy to work out.
func invented() *result.Set {
	s := &result.Set{
		Runs:   []result.Run{{Key: key(result.ExpFailover, "", 0, system.Default), Size: "quick"}},
		Allocs: []result.Alloc{{Key: key(result.ExpAllocs, "a", 0, system.Default)}, {Key: key(result.ExpAllocs, "b", 0, system.Default), AllocsPerOp: 1}},
	}
	for sys, scale := range map[string]float64{system.Stock: 5, system.Default: 1, system.FixedK: 2} {
		for _, experiment := range []string{result.ExpFailover, result.ExpRegions, result.ExpShutdown, result.ExpRealFailover} {
			for _, scenario := range []string{result.WAN, result.LAN, result.Regions, result.Killed(result.LAN)} {
				s.Failovers = append(s.Failovers, replaced(key(experiment, scenario, 5, sys), 270*scale, 330*scale)...)
			}
		}
		for _, k := range []result.Key{
			key(result.ExpNoise, result.WAN, 5, sys), key(result.ExpRTT, result.Radical, 5, sys), key(result.ExpLoss, result.Far, 5, sys),
		} {
			for i := range 2 {
				s.Steps = append(s.Steps, result.Step{Key: k, Index: i, Seconds: 900, Elections: i, SettleS: float64(12 - 4*i), UDPRate: 1000 * scale})
				s.Samples = append(s.Samples, result.Sample{Key: k, AtS: float64(i), RTTMs: 50, EtMs: 50, HMs: 10})
			}
		}
		for round, speed := range []float64{1000, 500, 2000} {
			for _, clients := range []int{1, 8} {
				s.Loads = append(s.Loads, result.Load{
					Key: key(result.ExpRealLoad, result.WAN, 5, sys), Round: round, Op: result.Write, Clients: clients,
					PerSecond: speed * (float64(clients) + scale), P50Ms: 1,
				})
			}
		}
		s.Costs = append(s.Costs, result.Cost{Key: key(result.ExpRealCost, result.Loopback, 5, sys), CPUPercent: 6 - scale/2})
	}
	s.Add(overheads())
	s.Add(recovered())
	s.Add(floors())
	s.Lives, s.Outages, s.Restarts = lives().Lives, lives().Outages, lives().Restarts
	return s
}

// wantLine fails unless the text has a table row that begins with these cells.
func wantLine(t *testing.T, text string, cells ...string) {
	t.Helper()
	if want := "| " + strings.Join(cells, " | ") + " |"; !strings.Contains(strings.Join(strings.Fields(text), " "), want) {
		t.Errorf("no row %s in\n%s", want, text)
	}
}

func TestFailoverTableHidesNoBadTrial(t *testing.T) {
	ours := key(result.ExpFailover, result.WAN, 5, system.Default)
	s := &result.Set{
		Failovers: append(replaced(ours, 200, 220),
			result.Failover{Key: ours, Outcome: result.NoSuccessor},
			result.Failover{Key: key(result.ExpFailover, result.WAN, 5, system.Low), Outcome: result.Unsteady}),
	}
	s.Failovers[1].Terms = 3
	text := New(s).Markdown()
	wantLine(t, text, "Default", "2, and 1 never replaced", "105", "210", "220", "310", "50%")
	wantLine(t, text, "Stock ÷ 10 (Raft-Low)", "no steady leader", missing, missing)
}

func TestTableColumnsAreAligned(t *testing.T) {
	table := newTable(1, "Name", "ms")
	table.add("a × b", "1234")
	const want = "| Name  |   ms |\n| ----- | ---: |\n| a × b | 1234 |\n"
	if got := table.String(); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestFillReplacesOnlyTheMarkedTables(t *testing.T) {
	tables := map[string]string{"a": "new\n", "b": ""}
	const (
		doc  = "x\n<!-- bench:a -->old<!-- /bench -->\ny\n<!-- bench:b -->kept<!-- /bench -->\nz"
		want = "x\n<!-- bench:a -->\n\nnew\n\n<!-- /bench -->\ny\n<!-- bench:b -->kept<!-- /bench -->\nz"
	)
	for _, doc := range []string{doc, want} {
		if got, err := fill(doc, tables); err != nil || got != want {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
	for doc, want := range map[string]string{
		"<!-- bench:c --><!-- /bench -->":                       `no table is called "c"`,
		"<!-- bench:a --> text <!-- bench:b --><!-- /bench -->": "table a has no <!-- /bench -->",
	} {
		if _, err := fill(doc, tables); err == nil || err.Error() != want {
			t.Errorf("%q gives %v, want %s", doc, err, want)
		}
	}
}

func readManual(t *testing.T, root string) (text string) {
	t.Helper()
	for _, page := range manualPages {
		content, err := os.ReadFile(filepath.Join(root, page))
		if err != nil {
			t.Fatal(err)
		}
		text += string(content)
	}
	return text
}

// The manual must have one place for each table, and must show each plot.
func TestPublishIntoTheManual(t *testing.T) {
	root := t.TempDir()
	for _, page := range manualPages {
		content, err := os.ReadFile(filepath.Join("../../..", page))
		copied := filepath.Join(root, page)
		if err := errors.Join(err, os.MkdirAll(filepath.Dir(copied), 0o755), os.WriteFile(copied, content, 0o644)); err != nil {
			t.Fatal(err)
		}
	}
	manual := readManual(t, root)
	if New(new(result.Set)).Publish(root) == nil {
		t.Error("no results were published without an error")
	}
	r := New(invented())
	if err := r.Publish(root); err != nil {
		t.Fatal(err)
	}
	published := readManual(t, root)
	for _, s := range append(r.sections(), section{name: "headline"}) {
		if table := r.tables(manual)[s.name]; table == "" || strings.Count(published, openMarker+s.name+" -->\n\n"+table) != 1 {
			t.Errorf("table %s is empty, or not in the manual exactly once", s.name)
		}
	}
	plots, _ := filepath.Glob(filepath.Join(root, plotDir, "*"))
	if len(plots) != 7 {
		t.Errorf("the plots are %v, want 7", plots)
	}
	legend := regexp.MustCompile(">(Default<|Plugin)")
	for _, plot := range plots {
		svg, _ := os.ReadFile(plot)
		if err := xml.Unmarshal(svg, new(struct{})); err != nil || strings.Contains(string(svg), "NaN") || !legend.Match(svg) {
			t.Errorf("%s is no plot with a legend: %v", plot, err)
		}
		if !strings.Contains(manual, "(img/"+filepath.Base(plot)+")") {
			t.Errorf("the manual does not show %s", filepath.Base(plot))
		}
	}
}
