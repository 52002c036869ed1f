// Package backstop decides when the plugin must assume that it is why nothing commits,
// and when it may try again. It is for faults that nobody has found yet.
//
// The evidence is that a quorum keeps saying yes to this node on raft's own transport, by
// granting votes or storing entries, and that still nothing commits. A quorum that is cut
// off, cannot write, or follows another leader says no such thing.
//
// A Backstop is told the time and does no I/O. Its methods are safe for concurrent use.
package backstop

import (
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

const (
	// The plugin is blamed after this many election time-outs in which a quorum said yes in vain.
	// Each of the plugin's own holds is over within two.
	maxStrikes = 5
	// The plugin comes back once a leader has lasted this many election time-outs. That
	// doubles with each use, so that a lasting fault costs ever fewer outages.
	steadyTimeouts = 30
	maxDoublings   = 7
)

// A View is what the node's raft shows.
type View struct {
	Self    raft.ServerID
	Servers []raft.Server
	// Term is raft's, and Led says that it knows the leader of that term.
	Term uint64
	Led  bool
	// Committed is raft's commit index, and Timeout its configured ElectionTimeout.
	Committed uint64
	Timeout   time.Duration
	// Able reports whether this node's own raft could commit: its main loop is free, and its log
	// takes writes. It is asked only if nothing has committed.
	Able func() bool
}

// A Backstop is one node's. The zero value is ready.
type Backstop struct {
	mu       sync.Mutex
	assented map[raft.ServerID]bool // in this round
	roundEnd time.Time
	// pending says that a quorum assented in the round before, and nothing has committed since.
	pending   bool
	strikes   int
	committed uint64

	engaged     bool
	uses        uint64
	steadyTerm  uint64
	steadySince time.Time
}

// Assented notes that a server has granted this node a vote, or stored an entry that is not committed.
func (b *Backstop) Assented(id raft.ServerID) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.assented == nil {
		b.assented = make(map[raft.ServerID]bool)
	}
	b.assented[id] = true
}

// Uses returns how often the backstop has engaged.
func (b *Backstop) Uses() uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.uses
}

// Step is called several times in an election time-out, and reports whether the plugin must be off.
func (b *Backstop) Step(now time.Time, v View) (engaged bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !v.Led || v.Term != b.steadyTerm {
		b.steadyTerm, b.steadySince = v.Term, now
	}
	if v.Committed != b.committed || b.engaged {
		b.committed, b.pending, b.strikes = v.Committed, false, 0
		clear(b.assented)
	}
	switch {
	case b.engaged:
		b.engaged = now.Sub(b.steadySince) < steadyTimeouts*v.Timeout<<min(b.uses-1, maxDoublings)
	case !now.Before(b.roundEnd):
		b.endRound(v)
		b.roundEnd = now.Add(v.Timeout)
	}
	return b.engaged
}

// endRound judges the round before the one that ends, since that has had the time to commit.
func (b *Backstop) endRound(v View) {
	if b.pending && v.Able() {
		b.strikes++
	}
	yes := 0
	for _, s := range v.Servers {
		if s.Suffrage == raft.Voter && (s.ID == v.Self || b.assented[s.ID]) {
			yes++
		}
	}
	b.pending = yes > 1 && yes > raftfacts.Voters(v.Servers)/2 // a sole voter has no witness
	clear(b.assented)
	if b.strikes == maxStrikes {
		b.engaged, b.uses = true, b.uses+1
	}
}
