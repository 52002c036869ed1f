package paxos

import (
	"slices"
	"sync"

	"github.com/raftdynatune/raft-dynatune/example/multipaxos/internal/consensus"
)

// State is an acceptor's durable state, or a change to it.
type State = consensus.State

// A Store keeps one acceptor's state.
type Store interface {
	// Load returns all that has been saved.
	Load() (State, error)
	// Save replaces the view, the count of decided slots and the given slots,
	// all or nothing, and returns once that would survive a power cut.
	Save(State) error
}

// A MemoryStore is a [Store] for simulations: it outlives a [Replica], but not
// the process. The zero value is empty and ready.
type MemoryStore struct {
	mu    sync.Mutex
	state State
}

// Load implements [Store].
func (s *MemoryStore) Load() (State, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	state := s.state
	state.Slots = slices.Clone(state.Slots)
	return state, nil
}

// Save implements [Store].
func (s *MemoryStore) Save(change State) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	change.Slots = append(s.state.Slots, change.Slots...)
	s.state = change
	return nil
}
