// Package kv is the replicated state machine: a key-value store with Consul's
// indexes and check-and-set, in which no write is applied twice.
package kv

import (
	"fmt"
	"sync"

	"github.com/hashicorp/raft"
)

// A Store is a raft.FSM. It may be read from any goroutine.
type Store struct {
	fatal func(error)

	mu sync.RWMutex
	state
	// restored is closed and replaced when a snapshot replaces the state.
	restored chan struct{}
	// broken is set by an entry that cannot be read. To skip it would make
	// this node differ from the others, so nothing is applied after it.
	broken error
}

// state is all that a snapshot holds.
type state struct {
	tables   tables
	receipts receipts
	// applied is the index of the last command or configuration.
	applied     uint64
	configIndex uint64
}

var _ raft.ConfigurationStore = (*Store)(nil)

// New returns an empty store. It calls fatal, once, if it meets a log entry
// that it cannot read; the node must then stop.
func New(fatal func(error)) *Store {
	return &Store{
		fatal:    fatal,
		state:    state{tables: newTables()},
		restored: make(chan struct{}),
	}
}

// Apply implements raft.FSM. It returns a Result or an error.
func (s *Store) Apply(log *raft.Log) any {
	c, err := decodeCommand(log.Data)

	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil && s.broken == nil {
		s.broken = fmt.Errorf("log entry %d: %w", log.Index, err)
		s.fatal(s.broken)
	}
	if s.broken != nil {
		return s.broken
	}
	s.applied = log.Index
	if c.Op == Noop {
		return Result{OK: true}
	}
	return s.receipts.once(c, log.Index, func() bool { return s.tables.write(c, log.Index) })
}

// StoreConfiguration implements raft.ConfigurationStore.
func (s *Store) StoreConfiguration(index uint64, _ raft.Configuration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.broken == nil {
		s.applied, s.configIndex = index, index
	}
}

func broadcast(ch *chan struct{}) {
	close(*ch)
	*ch = make(chan struct{})
}

// ConfigIndex returns the index of the last change of membership.
func (s *Store) ConfigIndex() uint64 {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.configIndex
}

// Err returns why the store has stopped applying entries, if it has. Its state is then out of date.
func (s *Store) Err() error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.broken
}
