package office

import (
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// The intake knows where the log will end once raft has stored what it was given.
// Voters choose a successor by each other's reports, so a log that grew after its
// report would split the vote, or lose it.
type intake struct {
	idle func() bool // of raft's main loop

	mu      sync.Mutex
	recent  backlog
	waiting bool // raft has yet to take the newest extension
	// Entries of this term are refused, for a while only: a false farewell must not
	// stop replication. To raft they are merely lost.
	sealed      uint64
	sealedUntil time.Time
}

// A backlog is an extension that raft may be storing, and one that may wait for it.
type backlog [2]extension

// An extension is an append of the entries after from, up to to, or a snapshot.
type extension struct {
	term     uint64
	from, to raftfacts.Position
	bars     bool // it brings a configuration in which this node has no vote
}

// extensionOf describes a snapshot, or an append that has entries.
func extensionOf(r guard.Request, self raft.ServerID) extension {
	if s := r.Snapshot; s != nil {
		return extension{term: s.Term, bars: raftfacts.Bars(s.Configuration, self)}
	}
	req := r.Append
	e := extension{term: req.Term, from: raftfacts.Position{Term: req.PrevLogTerm, Index: req.PrevLogEntry}, to: raftfacts.End(req)}
	for _, entry := range req.Entries {
		if entry.Type == raft.LogConfiguration {
			e.bars = raftfacts.Bars(entry.Data, self)
		}
	}
	return e
}

// extends reports whether a log that ends at end is sure to take e and grow. A
// leader may send entries again, and agrees with any log that ends in its term.
func (e extension) extends(end raftfacts.Position) bool {
	overlaps := end.Term == e.term && e.from.Index < end.Index
	return end.Index < e.to.Index && (e.from == end || overlaps)
}

// after returns where a log that now ends at end will end once raft, in the given term,
// has stored the backlog.
func (b backlog) after(end raftfacts.Position, term uint64) raftfacts.Position {
	for _, e := range b {
		if e.term >= term && e.extends(end) {
			end = e.to
		}
	}
	return end
}

func (b backlog) bars() bool { return b[0].bars || b[1].bars }

// admit reports whether e may go to raft. If so, taken must follow.
func (in *intake) admit(e extension, now time.Time) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	if e.term == in.sealed && now.Before(in.sealedUntil) {
		return false
	}
	in.recent, in.waiting = backlog{in.recent[1], e}, true
	return true
}

func (in *intake) taken() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.waiting = false
}

func (in *intake) seal(term uint64, until time.Time) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if term != in.sealed {
		in.sealed, in.sealedUntil = term, until
	}
}

// prune forgets the backlog if raft's main loop is idle, since an idle loop has stored
// the extensions or failed to.
func (in *intake) prune() {
	in.mu.Lock()
	defer in.mu.Unlock()
	if !in.waiting && in.recent != (backlog{}) && in.idle() {
		in.recent = backlog{}
	}
}

// pending returns the extensions that raft may not be done with.
func (in *intake) pending() backlog {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.recent
}
