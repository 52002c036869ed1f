package simcluster

import (
	"context"
	"fmt"
	"os"
	"runtime/pprof"
	"sync"
)

var showLabels = sync.OnceFunc(func() { must(os.Setenv("GODEBUG", os.Getenv("GODEBUG")+",tracebacklabels=1")) })

// NameSeedInPanics puts the seed into the trace of a panic on this goroutine, or on any that it
// starts from now on. No test can recover from a panic of raft's. It needs Go 1.26.
func NameSeedInPanics(seed uint64) {
	showLabels()
	pprof.SetGoroutineLabels(pprof.WithLabels(context.Background(), pprof.Labels("seed", fmt.Sprint(seed))))
}
