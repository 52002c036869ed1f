package kv

import (
	"context"
	"strings"
)

// A Query selects one key, or all keys under a prefix.
type Query struct {
	Key    string
	Prefix bool
}

// An Answer is what a query found.
type Answer struct {
	// Entries are sorted by key.
	Entries []*Entry
	// Index is never 0, never goes back, and rises when Entries change.
	Index uint64

	changed, restored <-chan struct{}
}

// Read answers q from the current state.
func (s *Store) Read(q Query) Answer {
	s.mu.RLock()
	tables := s.tables
	// Index 1 is raft's first configuration, so any write is later.
	a := Answer{Index: max(1, tables.reaped), restored: s.restored}
	s.mu.RUnlock()

	if !q.Prefix {
		var e *Entry
		if e, a.changed = tables.entries.get(q.Key); e != nil {
			a.Entries, a.Index = []*Entry{e}, e.ModifyIndex
		} else {
			stone, _ := tables.tombstones.get(q.Key)
			a.Index = max(a.Index, modifyIndex(stone))
		}
		return a
	}

	live, changed := tables.entries.scan(q.Key)
	a.changed = changed
	for e := range live {
		a.Entries = append(a.Entries, e)
		a.Index = max(a.Index, e.ModifyIndex)
	}
	dead, _ := tables.tombstones.scan(q.Key)
	for stone := range dead {
		a.Index = max(a.Index, stone.ModifyIndex)
	}
	return a
}

// Watch answers q once its index is above index, or when ctx ends.
func (s *Store) Watch(ctx context.Context, q Query, index uint64) Answer {
	for {
		a := s.Read(q)
		if a.Index > index || ctx.Err() != nil {
			return a
		}
		select {
		case <-a.changed:
		case <-a.restored:
		case <-ctx.Done():
		}
	}
}

// Keys returns the keys in a. With a separator, each is cut after the first
// one that follows prefix, as a directory listing shows a subdirectory once.
func (a Answer) Keys(prefix, separator string) []string {
	var keys []string
	for _, e := range a.Entries {
		key := e.Key
		if i := strings.Index(key[len(prefix):], separator); separator != "" && i >= 0 {
			key = key[:len(prefix)+i+len(separator)]
		}
		if len(keys) == 0 || keys[len(keys)-1] != key {
			keys = append(keys, key)
		}
	}
	return keys
}

// FirstKeys returns the lowest n keys, at a cost that depends on n alone.
func (s *Store) FirstKeys(n int) []string {
	s.mu.RLock()
	entries := s.tables.entries
	s.mu.RUnlock()
	keys := []string{}
	all, _ := entries.scan("")
	for e := range all {
		if len(keys) == n {
			break
		}
		keys = append(keys, e.Key)
	}
	return keys
}
