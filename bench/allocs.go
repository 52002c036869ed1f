package main

import (
	"context"
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"strings"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

const module = "github.com/raftdynatune/raft-dynatune"

// countAllocs runs the library's own benchmarks of its hot path.
func countAllocs(ctx context.Context, _ options, line *progress) (*result.Set, error) {
	root, err := projectRoot(ctx)
	if err != nil {
		return nil, err
	}
	set := new(result.Set)
	benchmarks := []struct{ pkg, name string }{{"heartbeat", "BenchmarkBeatAndAck"}, {"tuning", "BenchmarkUpdate"}}
	for i, b := range benchmarks {
		out, err := goTool(ctx, "test", "-C", root, "-run=^$", "-bench=^"+b.name+"$", "-benchmem", "./"+b.pkg)
		if err != nil {
			return nil, err
		}
		rows := parseBenchmarks(b.pkg, out)
		if len(rows) == 0 {
			return nil, fmt.Errorf("package %s has no %s", b.pkg, b.name)
		}
		set.Allocs = append(set.Allocs, rows...)
		line.update(i+1, len(benchmarks))
	}
	return set, nil
}

var benchmarkLine = regexp.MustCompile(`(?m)^(Benchmark\S+?)(?:-\d+)?\s+\d+\s.* ns/op.*\s(\d+) allocs/op`)

func parseBenchmarks(pkg, output string) (rows []result.Alloc) {
	for _, match := range benchmarkLine.FindAllStringSubmatch(output, -1) {
		row := result.Alloc{Key: result.Key{Experiment: result.ExpAllocs, Source: result.Real, Scenario: pkg + "." + match[1], System: system.Default}}
		row.AllocsPerOp, _ = strconv.ParseFloat(match[2], 64) // the pattern admits only digits
		rows = append(rows, row)
	}
	return rows
}

// projectRoot returns the directory of the library's module.
func projectRoot(ctx context.Context) (string, error) {
	dir, err := goTool(ctx, "list", "-m", "-f={{.Dir}}", module)
	if err != nil {
		return "", fmt.Errorf("find the project, which needs a run from inside it: %w", err)
	}
	return strings.TrimSpace(dir), nil
}

func goTool(ctx context.Context, args ...string) (string, error) {
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(ctx, "go", args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		return "", fmt.Errorf("%v: %w\n%s%s", cmd, err, &stdout, &stderr)
	}
	return stdout.String(), nil
}
