package system

import (
	"context"
	"sync"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
)

// A Sighting is what one follower has seen of a failover. A zero time is a
// step that has not happened on that node.
type Sighting struct {
	// Suspected is when it last began to suspect the old leader. An earlier
	// suspicion was withdrawn, and so detected nothing.
	Suspected time.Time
	// Elected is its first win, which was in Term.
	Elected time.Time
	Term    uint64
	// Committed is when a write that it submitted on winning was committed.
	Committed time.Time
}

// A Witness records a [Sighting].
type Witness struct {
	mu   sync.Mutex
	seen Sighting
}

// NewWitness watches a follower of the leader of term, until ctx ends.
func NewWitness(ctx context.Context, r Replica, term uint64) *Witness {
	w := new(Witness)
	r.Observe(ctx, func() {
		w.note(func(s *Sighting) {
			// Raft announces a candidate before it raises the term, and a poll may come after.
			if s.Suspected.IsZero() || r.Role().Term == term {
				s.Suspected = time.Now()
			}
		})
	}, func(won uint64) {
		w.note(func(s *Sighting) {
			if s.Elected.IsZero() {
				s.Elected, s.Term = time.Now(), won
			}
		})
		go func() {
			if r.Write() == nil {
				w.note(func(s *Sighting) { s.Committed = earliest(s.Committed, time.Now()) })
			}
		}()
	})
	return w
}

func (w *Witness) note(change func(*Sighting)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change(&w.seen)
}

// Sighting returns what has been seen so far.
func (w *Witness) Sighting() Sighting {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.seen
}

// Conclude sums up the sightings of all followers of the leader of term, which
// failed at the given time. The outcome is [result.NoSuccessor] until one of
// them has committed a write.
func Conclude(failed time.Time, term uint64, sightings []Sighting) result.Failover {
	var first Sighting
	for _, s := range sightings {
		first.Suspected, first.Committed = earliest(first.Suspected, s.Suspected), earliest(first.Committed, s.Committed)
		if at := earliest(first.Elected, s.Elected); !at.Equal(first.Elected) {
			first.Elected, first.Term = at, s.Term
		}
	}
	if first.Committed.IsZero() {
		return result.Failover{Outcome: result.NoSuccessor}
	}
	since := func(t time.Time) float64 { return stats.Millis(max(t.Sub(failed), 0)) }
	return result.Failover{
		Outcome:  result.Replaced,
		DetectMs: since(earliest(first.Suspected, first.Elected)), LeaderMs: since(first.Elected), CommitMs: since(first.Committed),
		Terms: int(first.Term - term),
	}
}

// earliest returns the earlier of two times, of which a zero one means never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// Leader returns the index of the node that leads the highest term of any, or
// -1 if none does, and that term.
func Leader(roles []Role) (leader int, term uint64) {
	leader = -1
	for i, role := range roles {
		if role.Term > term {
			leader, term = -1, role.Term
		}
		if role.Term == term && role.Leads {
			leader = i
		}
	}
	return leader, term
}
