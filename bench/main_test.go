package main

import (
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
)

func TestMain(m *testing.M) {
	becomeChild()
	os.Exit(m.Run())
}

func TestSeparateRunsMerge(t *testing.T) {
	out, profiles := t.TempDir(), filepath.Join(t.TempDir(), "profiles")
	bench := func(args ...string) string {
		t.Helper()
		opts, err := parseFlags(append(args, "-out", out), io.Discard)
		if err != nil {
			t.Fatal(err)
		}
		var stdout strings.Builder
		if err := run(t.Context(), opts, &stdout, io.Discard); err != nil {
			t.Fatal(err)
		}
		return stdout.String()
	}
	bench("-run", "regions", "-systems", "stock,default", "-trials", "2")
	last := bench("-run", "regions", "-systems", "default", "-trials", "1", "-cpuprofile", profiles)
	if again := bench("-run", "none"); again != last || !strings.Contains(last, "## Failover, five regions (simulated") {
		t.Errorf("the last run printed\n%s\nand its saved results give\n%s", last, again)
	}

	set, err := result.Open(out)
	if err != nil {
		t.Fatal(err)
	}
	var systems []string
	for _, row := range set.Failovers {
		systems = append(systems, row.System)
	}
	if want := []string{"stock", "stock", "default"}; !slices.Equal(systems, want) || len(set.Runs) != 2 {
		t.Errorf("trials of %v and runs %v, want trials of %v and two runs", systems, set.Runs, want)
	}
	for _, file := range []string{out + "/report.md", out + "/failover-phases.svg", profiles + "/regions_regions_5_default_0.prof"} {
		if info, err := os.Stat(file); err != nil || info.Size() == 0 {
			t.Errorf("%s is empty or missing: %v", file, err)
		}
	}
}

func TestPairedResultsAreReplacedTogether(t *testing.T) {
	cost := func(experiment, sys string) result.Cost {
		return result.Cost{Key: result.Key{Experiment: experiment, System: sys}}
	}
	all := &result.Set{Costs: []result.Cost{cost("a", "stock"), cost("a", "jitter"), cost("b", "stock")}}
	merge(all, &result.Set{Costs: []result.Cost{cost("a", "stock")}}, true, result.Run{})
	if want := []result.Cost{cost("b", "stock"), cost("a", "stock")}; !slices.Equal(all.Costs, want) {
		t.Errorf("got %v, want %v", all.Costs, want)
	}
}

func TestBadFlagsAreRefused(t *testing.T) {
	for args, want := range map[string]string{
		"-run failovr":    `-run has no "failovr"; choose from failover, regions`,
		"-run rtt,":       `-run has no ""`,
		"-systems etcd":   `-systems has no "etcd"; choose from stock, consul`,
		"-trials -1":      "-trials is -1",
		"-length 5s":      "-length is 5s",
		"-idle -1s":       "-idle is -1s",
		"-out=":           "-out is empty",
		"-fast":           "-fast; -help lists the flags",
		"failover --full": `unexpected argument "failover"`,
	} {
		if _, err := parseFlags(strings.Fields(args), io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %s", args, err, want)
		}
	}
}

func TestBenchmarkOutputIsParsed(t *testing.T) {
	rows := parseBenchmarks("tuning", `goos: linux
BenchmarkUpdate/samples=100-2   	 4000000	       282.5 ns/op	       0 B/op	       0 allocs/op
BenchmarkUpdate   	 100	       9 ns/op	       2.00 beats/op	      48 B/op	      12 allocs/op
PASS`)
	if len(rows) != 2 || rows[0].Scenario != "tuning.BenchmarkUpdate/samples=100" ||
		rows[0].AllocsPerOp != 0 || rows[1].Scenario != "tuning.BenchmarkUpdate" || rows[1].AllocsPerOp != 12 {
		t.Errorf("got %+v", rows)
	}
}
