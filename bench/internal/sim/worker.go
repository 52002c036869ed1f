package sim

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/parallel"
	"github.com/raftdynatune/raft-dynatune/bench/internal/profile"
	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
)

// workerEnv marks a worker process, and holds its order.
const workerEnv = "DYNATUNE_BENCH_WORKER"

// Virtual time runs fastest on one thread, so each core gets a process. Every
// connection of raft's allocates half a megabyte, so collections are rationed.
var workerRuntime = []string{"GOMAXPROCS=1", "GOGC=400", "GOMEMLIMIT=3GiB"}

// jobTimeout is far above what the longest job needs, on a busy machine too.
// A life gets a tenth of its simulated length on top.
const jobTimeout = 30 * time.Minute

type order struct {
	Job     Job
	Dir     string // for the results
	Profile string // the file for a CPU profile, if one is wanted
}

// Init returns at once, except in a process that [Run] started. There it runs
// the job under package testing, since synctest needs a *testing.T, and exits.
func Init() {
	text := os.Getenv(workerEnv)
	if text == "" {
		return
	}
	all := func(_, _ string) (bool, error) { return true, nil }
	testing.Main(all, []testing.InternalTest{{Name: "job", F: func(t *testing.T) { work(t, text) }}}, nil, nil)
}

// Run runs the jobs in child processes, one for each core, and calls progress
// as each ends. If profiles names a directory, each leaves a CPU profile there.
func Run(ctx context.Context, jobs []Job, profiles string, progress func(done, total int)) (_ *result.Set, err error) {
	group, err := demo.NewGroup("dynatune-bench")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, group.Close()) }()

	sets, count := make([]*result.Set, len(jobs)), parallel.Counter(len(jobs), progress)
	err = parallel.Do(ctx, len(jobs), runtime.GOMAXPROCS(0), func(ctx context.Context, i int) (err error) {
		o := order{Job: jobs[i], Dir: filepath.Join(group.Dir(), jobs[i].String())}
		if profiles != "" {
			o.Profile = filepath.Join(profiles, jobs[i].String()+".prof")
		}
		if sets[i], err = delegate(ctx, group, o); err == nil {
			count()
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	all := new(result.Set)
	for _, set := range sets {
		all.Add(set)
	}
	return all, nil
}

func delegate(ctx context.Context, group *demo.Group, o order) (*result.Set, error) {
	text, err := json.Marshal(o)
	if err != nil {
		return nil, err
	}
	env := append([]string{workerEnv + "=" + string(text)}, workerRuntime...)
	worker, err := group.Start(o.Job.String(), env, "-test.timeout="+(jobTimeout+o.Job.Life/10).String())
	if err != nil {
		return nil, err
	}
	select {
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	case <-worker.Done():
	}
	// Only a job that has passed leaves its directory.
	if _, err := os.Stat(o.Dir); err != nil {
		return nil, fmt.Errorf("%w\n%.4000s", worker.Err(), worker.Output())
	}
	return result.Open(o.Dir)
}

func work(t *testing.T, text string) {
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	var o order
	check(json.Unmarshal([]byte(text), &o))
	stop, err := profile.Start(o.Profile)
	check(err)
	set := o.Job.Run(t)
	check(stop())
	if !t.Failed() {
		check(set.Save(o.Dir + ".new"))
		check(os.Rename(o.Dir+".new", o.Dir))
	}
}
