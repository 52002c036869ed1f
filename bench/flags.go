package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

type options struct {
	experiments   []experiment
	systems       []system.System
	full, publish bool
	trials        int
	length, idle  time.Duration
	out, profiles string
}

func (o options) size(experiment string) string {
	size := "quick"
	if o.full {
		size = "full"
	}
	if o.trials > 0 {
		size += fmt.Sprintf(", -trials %d", o.trials)
	}
	if o.length > 0 && (experiment == result.ExpLife || experiment == result.ExpLifeRestarts) {
		size += fmt.Sprintf(", -length %v", o.length)
	}
	if o.idle > 0 && experiment == result.ExpRealGroups {
		size += fmt.Sprintf(", -idle %v", o.idle)
	}
	return size
}

func parseFlags(args []string, stderr io.Writer) (o options, err error) {
	names := make([]string, len(experiments))
	for i, e := range experiments {
		names[i] = e.name
	}
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	run := flags.String("run", "all", "experiments to run, with commas: all, none, or of "+strings.Join(names, ", "))
	systems := flags.String("systems", "all", "systems to measure, with commas: all, or of "+strings.Join(system.Names(), ", "))
	flags.BoolVar(&o.full, "full", false, "run at full size, and not the quick set")
	flags.IntVar(&o.trials, "trials", 0, "trials, runs or rounds for each system and scenario, instead of the usual number")
	flags.DurationVar(&o.length, "length", 0, "simulated `time` of the experiments life and life-restarts, instead of 30m, or 24h with -full")
	flags.DurationVar(&o.idle, "idle", 0, "`time` for which real-groups watches each process, instead of 5s, or 1m to 10m with -full")
	flags.StringVar(&o.out, "out", "results", "`directory` for the results; those of other experiments and systems in it are kept")
	flags.StringVar(&o.profiles, "cpuprofile", "", "`directory` for a CPU profile of each simulation and each measured leader")
	flags.BoolVar(&o.publish, "publish", false, "rewrite the tables in bench/README.md, bench/paper.md and docs/results.md, and the plots in bench/img")
	if err := flags.Parse(args); errors.Is(err, flag.ErrHelp) {
		flags.SetOutput(stderr)
		flags.Usage()
		return o, err
	} else if err != nil {
		return o, fmt.Errorf("%w; -help lists the flags", err)
	}
	switch {
	case flags.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q; choose experiments with -run", flags.Arg(0))
	case o.trials < 0:
		return o, fmt.Errorf("-trials is %d; use a positive number", o.trials)
	case o.length != 0 && o.length < time.Minute:
		return o, fmt.Errorf("-length is %v; use a minute or more", o.length)
	case o.idle != 0 && o.idle < time.Second:
		return o, fmt.Errorf("-idle is %v; use a second or more", o.idle)
	case o.out == "":
		return o, errors.New("-out is empty; name a directory")
	}

	if *run != "none" {
		if o.experiments, err = choose("-run", *run, names, experiments); err != nil {
			return o, err
		}
	}
	if o.systems, err = choose("-systems", *systems, system.Names(), system.All); err != nil {
		return o, err
	}
	// With go run -C, a relative path is not where the user's shell is.
	if o.out, err = filepath.Abs(o.out); err == nil && o.profiles != "" {
		o.profiles, err = filepath.Abs(o.profiles)
	}
	return o, err
}

// choose returns the items that the list names, in their own order.
func choose[T any](flag, list string, names []string, items []T) (chosen []T, _ error) {
	if list == "all" {
		return items, nil
	}
	wanted := strings.Split(list, ",")
	for _, name := range wanted {
		if !slices.Contains(names, name) {
			return nil, fmt.Errorf("%s has no %q; choose from %s", flag, name, strings.Join(names, ", "))
		}
	}
	for i, name := range names {
		if slices.Contains(wanted, name) {
			chosen = append(chosen, items[i])
		}
	}
	return chosen, nil
}
