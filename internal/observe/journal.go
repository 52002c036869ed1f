// Package observe tells an operator what a server sees: as events, metrics and warnings.
// It only reads, and nothing that the plugin does depends on it.
//
// journal.go keeps the events, and feed.go hands them to the host. outages.go follows the leader,
// and cause.go says why one was lost. conditions.go watches all that changes slowly,
// and metrics.go sends the figures.
package observe

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
)

// kept is how many events a Journal keeps about elections and outages, and how many others.
// The two are bounded apart, so that a flapping path cannot push out last night's election.
const kept = 64

// A Journal turns what one server sees into events, and keeps the latest. It has no timer.
// Any goroutine may call anything.
type Journal struct {
	conf *raft.Config
	feed feed

	mu           sync.Mutex
	seq          uint64
	major, minor []event.Event

	looked time.Time
	term   uint64 // at that look
	tenure tenure
	outage *outage // nil while the server has a leader
	// A silence that began no later than lapse is accounted for.
	lapse time.Time
}

// NewJournal returns the journal of a server that starts now. It gives each event to onEvent, which may be nil, until done is closed.
func NewJournal(conf *raft.Config, onEvent func(event.Event), log hclog.Logger, done <-chan struct{}) *Journal {
	now := time.Now()
	j := &Journal{conf: conf, outage: &outage{verdict: verdict{cause: event.Start, since: now}, noticed: now}}
	if onEvent != nil {
		j.feed.waiting = make(chan event.Event, backlog)
		go j.feed.run(onEvent, log, done)
	}
	return j
}

// Missed returns how many events the host's callback was too slow for, or panicked at.
func (j *Journal) Missed() uint64 { return j.feed.missed.Load() }

// Record adds an event that happens now.
func (j *Journal) Record(e event.Event) {
	j.mu.Lock()
	defer j.mu.Unlock()
	e.Time, e.Term = time.Now(), j.term
	j.add(e)
}

// add numbers an event, keeps it, and passes it on. The lock is held.
func (j *Journal) add(e event.Event) {
	j.seq++
	e.Seq, e.Server = j.seq, j.conf.LocalID
	list := &j.minor
	if isMajor(e) {
		list = &j.major
	}
	*list = append(*list, e)
	if len(*list) > kept {
		*list = slices.Delete(*list, 0, 1)
	}
	e.Missing = slices.Clone(e.Missing)
	j.feed.put(e)
}

func isMajor(e event.Event) bool {
	switch e.Kind {
	case event.AllowanceChanged, event.PathChanged, event.Armed, event.Disarmed:
		return false
	}
	return e.Kind != event.LeaderBack || e.Outage >= lasting // a long one may end a LeaderLost
}

// Events returns a copy of the events, oldest first.
func (j *Journal) Events() []event.Event {
	j.mu.Lock()
	defer j.mu.Unlock()
	events := slices.Concat(j.major, j.minor)
	slices.SortFunc(events, func(a, b event.Event) int { return cmp.Compare(a.Seq, b.Seq) })
	for i, e := range events {
		events[i].Missing = slices.Clone(e.Missing)
	}
	return events
}
