// Package parallel runs numbered pieces of work on a few goroutines.
package parallel

import (
	"context"
	"sync"
	"sync/atomic"
)

// Do calls f for 0 to n-1, in that order and at most width at a time. The first
// error cancels the other calls, and is returned once they have.
func Do(ctx context.Context, n, width int, f func(ctx context.Context, i int) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var (
		next    atomic.Int64
		workers sync.WaitGroup
	)
	for range min(n, width) {
		workers.Go(func() {
			for i := int(next.Add(1)) - 1; i < n && ctx.Err() == nil; i = int(next.Add(1)) - 1 {
				if err := f(ctx, i); err != nil {
					cancel(err)
				}
			}
		})
	}
	workers.Wait()
	return context.Cause(ctx)
}

// Counter returns a function to call, from any goroutine, as each of total
// pieces of work ends. It tells progress, one call at a time.
func Counter(total int, progress func(done, total int)) func() {
	var (
		mu   sync.Mutex
		done int
	)
	return func() {
		mu.Lock()
		defer mu.Unlock()
		done++
		progress(done, total)
	}
}
