package observe

import (
	"runtime/debug"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// backlog is how many events wait for a slow callback. Beyond that the oldest are missed.
const backlog = 256

// A feed hands events to the host's callback, in order, without ever waiting for it.
type feed struct {
	waiting  chan event.Event // nil if there is no callback
	missed   atomic.Uint64
	panicked bool
}

// put is called by one goroutine at a time, so the room that it makes stays free.
func (f *feed) put(e event.Event) {
	if f.waiting == nil {
		return
	}
	if len(f.waiting) == backlog {
		select {
		case <-f.waiting:
			f.missed.Add(1)
		default:
		}
	}
	f.waiting <- e
}

func (f *feed) run(take func(event.Event), log hclog.Logger, done <-chan struct{}) {
	for {
		select {
		case <-done:
			return
		case e := <-f.waiting:
			if !wake.Closed(done) { // both may have been ready
				f.call(take, e, log)
			}
		}
	}
}

func (f *feed) call(take func(event.Event), e event.Event, log hclog.Logger) {
	defer func() {
		reason := recover()
		if reason == nil {
			return
		}
		f.missed.Add(1)
		if !f.panicked {
			log.Error("Config.OnEvent has panicked; further panics are only counted", "panic", reason, "stack", string(debug.Stack()))
		}
		f.panicked = true
	}()
	take(e)
}
