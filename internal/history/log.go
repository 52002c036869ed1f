// Package history turns what a server sees into events, and keeps the latest. It has no clock,
// I/O or goroutine: the caller tells it the time, and serializes the calls.
//
// outages.go follows the leader, cause.go says why one was lost, voters.go whether a quorum
// is, and conditions.go watches all that changes slowly.
package history

import (
	"slices"

	"github.com/raftdynatune/raft-dynatune/event"
)

// kept is how many events a Log keeps about elections and outages, and how many others.
// The two are bounded apart, so that a flapping path cannot push out last night's election.
const kept = 64

// A Log is the latest events. The zero value is ready.
type Log struct {
	events []event.Event
	seq    uint64
}

func major(e event.Event) bool {
	switch e.Kind {
	case event.LeaderElected, event.LeaderLost, event.QuorumLost, event.BackstopEngaged, event.BackstopReleased:
		return true
	}
	return e.Kind == event.LeaderBack && e.Outage >= lasting // it may end a LeaderLost
}

// Add numbers an event, keeps it, and returns a copy.
func (l *Log) Add(e event.Event) event.Event {
	l.seq++
	e.Seq = l.seq
	alike, count := func(old event.Event) bool { return major(old) == major(e) }, 0
	for _, old := range l.events {
		if alike(old) {
			count++
		}
	}
	if count == kept {
		oldest := slices.IndexFunc(l.events, alike)
		l.events = slices.Delete(l.events, oldest, oldest+1)
	}
	l.events = append(l.events, e)
	e.Missing = slices.Clone(e.Missing)
	return e
}

// Events returns a copy of the events, oldest first.
func (l *Log) Events() []event.Event {
	events := slices.Clone(l.events)
	for i := range events {
		events[i].Missing = slices.Clone(events[i].Missing)
	}
	return events
}
