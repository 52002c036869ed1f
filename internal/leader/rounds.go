package leader

import (
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// roundSpacing is how long calls gather while an earlier round is in flight.
const roundSpacing = 2 * time.Millisecond

// A round is a set of Verify calls that the same heartbeats answer.
type round struct {
	mark    heartbeat.Mark // later than each of the calls
	started time.Time      // when heartbeats left for it; zero while calls may join
	done    chan struct{}
}

// rounds are the rounds that wait for answers, oldest first. They are told the time.
type rounds []*round

// join adds a call that began before mark.
func (rs *rounds) join(mark heartbeat.Mark) <-chan struct{} {
	if n := len(*rs); n == 0 || !(*rs)[n-1].started.IsZero() {
		*rs = append(*rs, &round{done: make(chan struct{})})
	}
	r := (*rs)[len(*rs)-1]
	r.mark = mark
	return r.done
}

// start reports whether heartbeats should leave now, for the calls that have gathered.
func (rs rounds) start(now time.Time) bool {
	n := len(rs)
	if n == 0 || !rs[n-1].started.IsZero() || n > 1 && now.Sub(rs[n-2].started) < roundSpacing {
		return false
	}
	rs[n-1].started = now
	return true
}

// finish ends the rounds that a quorum has answered.
func (rs *rounds) finish(answered func(since heartbeat.Mark) bool) {
	for len(*rs) > 0 && answered((*rs)[0].mark) {
		close((*rs)[0].done)
		*rs = slices.Delete(*rs, 0, 1)
	}
}

// startedAfter reports whether a started round needs a later heartbeat than mark.
func (rs rounds) startedAfter(mark heartbeat.Mark) bool {
	return slices.ContainsFunc(rs, func(r *round) bool { return !r.started.IsZero() && r.mark > mark })
}
