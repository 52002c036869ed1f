// Command bench repeats the evaluation of the Dynatune paper on this plugin,
// beside stock raft.
//
//	go run -C bench .          the quick set
//	go run -C bench . -full    everything
//
// README.md and paper.md describe the experiments.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/live"
	"github.com/raftdynatune/raft-dynatune/bench/internal/report"
	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/sim"
	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
)

func main() {
	becomeChild()
	opts, err := parseFlags(os.Args[1:], os.Stderr)
	if errors.Is(err, flag.ErrHelp) {
		return
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	ctx, stop := demo.SignalContext()
	err = run(ctx, opts, os.Stdout, os.Stderr)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// becomeChild does not return in a process that the benchmark has started.
func becomeChild() {
	demo.Init()
	sim.Init()
	live.Init()
}

// run measures, and reports on all results in the directory. An experiment that
// fails does not stop the others.
func run(ctx context.Context, opts options, stdout, stderr io.Writer) error {
	results, err := result.Open(opts.out)
	if err != nil {
		return err
	}
	// Find out now, and not after the first experiment, if nothing can be written.
	if err := results.Save(opts.out); err != nil {
		return err
	}
	if opts.profiles != "" {
		if err := os.MkdirAll(opts.profiles, 0o755); err != nil {
			return err
		}
	}
	var failures []error
	for _, e := range opts.experiments {
		line := newProgress(stderr, e.name)
		fresh, err := e.run(ctx, opts, line)
		line.finish(err)
		if ctx.Err() != nil {
			return fmt.Errorf("interrupted; the experiments that had ended are in %s", opts.out)
		} else if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", e.name, err))
			continue
		}
		merge(results, fresh, e.paired, result.Run{
			Size: opts.size(e.name), Date: time.Now().UTC().Format(time.DateOnly), Machine: machine(), Seconds: line.elapsed().Seconds(),
		})
		if err := results.Save(opts.out); err != nil {
			return err
		}
	}

	rep := report.New(results)
	if err := rep.Save(opts.out); err != nil {
		return err
	}
	fmt.Fprint(stdout, rep.Markdown())
	fmt.Fprintf(stderr, "\nThe CSV files, plots and report.md are in %s.\n", opts.out)
	if len(failures) > 0 || !opts.publish {
		return errors.Join(failures...)
	}
	root, err := projectRoot(ctx)
	if err != nil {
		return err
	}
	return rep.Publish(root)
}

// merge adds one experiment's fresh results to all, in place of what it had
// measured before on the same systems, or on any if they are paired.
func merge(all, fresh *result.Set, paired bool, run result.Run) {
	var runs []result.Run
	for _, key := range fresh.Keys() {
		if run.Key = (result.Key{Experiment: key.Experiment, Source: key.Source, System: key.System}); !slices.Contains(runs, run) {
			runs = append(runs, run)
		}
	}
	all.Drop(func(old result.Key) bool {
		return slices.ContainsFunc(runs, func(r result.Run) bool {
			return r.Experiment == old.Experiment && (paired || r.System == old.System)
		})
	})
	all.Add(fresh)
	all.Runs = append(all.Runs, runs...)
}
