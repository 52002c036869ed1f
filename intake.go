package dynatune

import (
	"errors"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/succession"
)

var errAfterFarewell = errors.New("dynatune: these entries arrived after their leader had handed over")

// The intake knows where the log will end once raft has stored what it was given.
// Voters choose a successor by each other's reports, so a log that grew after its
// report would split the vote, or lose it.
type intake struct {
	mainLoop chan<- raft.RPC

	mu      sync.Mutex
	recent  [2]extension // one that raft may be storing, and one that may wait for it
	waiting bool         // raft has yet to take the latter
	// Entries of this term are refused, for a while only: a false farewell must not
	// stop replication.
	sealed      uint64
	sealedUntil time.Time
}

// An extension is an append of the entries after from, up to to.
type extension struct {
	term     uint64
	from, to succession.Position
	bars     bool // it brings a configuration in which this node has no vote
}

// extensionOf describes req, which has entries.
func extensionOf(req *raft.AppendEntriesRequest, self raft.ServerID) extension {
	last := req.Entries[len(req.Entries)-1]
	e := extension{
		term: req.Term,
		from: succession.Position{Term: req.PrevLogTerm, Index: req.PrevLogEntry},
		to:   succession.Position{Term: last.Term, Index: last.Index},
	}
	for _, entry := range req.Entries {
		if entry.Type == raft.LogConfiguration {
			e.bars = bars(entry.Data, self)
		}
	}
	return e
}

// bars reports whether an encoded configuration gives self no vote.
func bars(encoded []byte, self raft.ServerID) (barred bool) {
	defer func() { barred = recover() != nil || barred }() // raft's decoder panics on bad input
	return !hasVote(raft.DecodeConfiguration(encoded).Servers, self)
}

func hasVote(servers []raft.Server, id raft.ServerID) bool {
	return slices.ContainsFunc(servers, func(s raft.Server) bool { return s.ID == id && s.Suffrage == raft.Voter })
}

// extends reports whether a log that ends at end is sure to take e and grow. A
// leader may send entries again, and agrees with any log that ends in its term.
func (e extension) extends(end succession.Position) bool {
	return e.from == end && e.to.Index > end.Index || end.Term == e.term && e.from.Index < end.Index && end.Index < e.to.Index
}

// admit reports whether e may go to raft. If so, taken must follow.
func (in *intake) admit(e extension) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	if e.term == in.sealed && time.Now().Before(in.sealedUntil) {
		return false
	}
	in.recent, in.waiting = [2]extension{in.recent[1], e}, true
	return true
}

// mayStand reports whether this node is a voter, and will be once raft has stored
// what it was given.
func (in *intake) mayStand(r *raft.Raft, self raft.ServerID) bool {
	pending := in.pending() // first: what has left it is in the configuration
	return !pending[0].bars && !pending[1].bars && hasVote(r.GetConfiguration().Configuration().Servers, self)
}

func (in *intake) taken() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.waiting = false
}

// seal refuses for d the entries that their leader's farewell has overtaken. To
// raft they are merely lost.
func (in *intake) seal(term uint64, d time.Duration) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if term != in.sealed {
		in.sealed, in.sealedUntil = term, time.Now().Add(d)
	}
}

// logEnd returns the position by which raft will judge a candidate.
func (in *intake) logEnd(r *raft.Raft) succession.Position {
	pending := in.pending()
	end, term := lastLog(r), r.CurrentTerm()
	for _, e := range pending {
		if e.term >= term && e.extends(end) {
			end = e.to
		}
	}
	return end
}

// pending returns the extensions that raft may not be done with. An idle main
// loop has stored them, or failed to.
func (in *intake) pending() (none [2]extension) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if !in.waiting && in.recent != none {
		select {
		case in.mainLoop <- mainLoopProbe():
			in.recent = none
		default:
		}
	}
	return in.recent
}

// lastLog returns the end of what raft has stored. Only Stats gives its term.
func lastLog(r *raft.Raft) succession.Position {
	stats := r.Stats()
	position := func(of string) (p succession.Position) {
		p.Term, _ = strconv.ParseUint(stats[of+"_term"], 10, 64)
		p.Index, _ = strconv.ParseUint(stats[of+"_index"], 10, 64)
		return p
	}
	log, snapshot := position("last_log"), position("last_snapshot")
	if snapshot.Index > log.Index {
		return snapshot
	}
	return log
}
