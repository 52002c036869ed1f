package observe

import (
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
)

// backlog is how many values wait for a slow callback. Beyond that the oldest are missed.
const backlog = 256

// A Feed has a goroutine only while values wait.
type Feed[T any] struct {
	take   func(T)
	failed func(report string)
	done   <-chan struct{}

	missed    atomic.Uint64
	complaint sync.Once

	mu      sync.Mutex
	waiting []T
	running bool
}

// New returns a feed to take, which may be nil. It begins no call once done is closed.
// failed is told of take's first panic.
func New[T any](take func(T), failed func(report string), done <-chan struct{}) *Feed[T] {
	return &Feed[T]{take: take, failed: failed, done: done}
}

// Missed returns how many values were dropped, or ended in a panic.
func (f *Feed[T]) Missed() uint64 { return f.missed.Load() }

// Put queues a value.
func (f *Feed[T]) Put(value T) {
	if f.take == nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.waiting) == backlog {
		f.waiting = f.waiting[1:]
		f.missed.Add(1)
	}
	if f.waiting = append(f.waiting, value); !f.running {
		f.running = true
		go f.run()
	}
}

func (f *Feed[T]) next() (value T, ok bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	select {
	case <-f.done:
		f.waiting = nil
	default:
	}
	if f.running = len(f.waiting) > 0; f.running {
		value, f.waiting = f.waiting[0], f.waiting[1:]
	}
	return value, f.running
}

func (f *Feed[T]) run() {
	finished := false
	// A callback can also end its goroutine without a panic, so another goroutine goes on in either case.
	defer func() {
		if finished {
			return
		}
		f.missed.Add(1)
		if reason := recover(); reason != nil {
			f.complaint.Do(func() { f.failed(fmt.Sprintf("%v\n%s", reason, debug.Stack())) })
		}
		go f.run()
	}()
	for value, ok := f.next(); ok; value, ok = f.next() {
		f.take(value)
	}
	finished = true
}
