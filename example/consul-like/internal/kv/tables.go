package kv

import (
	"bytes"
	"iter"

	iradix "github.com/hashicorp/go-immutable-radix"
)

// An Entry is a key with its value. Stored entries are never modified.
type Entry struct {
	Key         string
	Value       []byte
	Flags       uint64
	CreateIndex uint64
	ModifyIndex uint64
}

// A table maps keys to entries. It never changes, so a copy is a snapshot.
type table struct{ tree *iradix.Tree }

// get returns the row for key, or nil, and a channel that closes on a change.
func (t table) get(key string) (*Entry, <-chan struct{}) {
	changed, row, _ := t.tree.Root().GetWatch([]byte(key))
	e, _ := row.(*Entry)
	return e, changed
}

// scan is get for all keys under a prefix, in order.
func (t table) scan(prefix string) (iter.Seq[*Entry], <-chan struct{}) {
	it := t.tree.Root().Iterator()
	changed := it.SeekPrefixWatch([]byte(prefix))
	return func(yield func(*Entry) bool) {
		for _, row, ok := it.Next(); ok; _, row, ok = it.Next() {
			if !yield(row.(*Entry)) {
				return
			}
		}
	}, changed
}

// edit returns the table that change makes of this one, and closes the channels of what differs.
func (t table) edit(change func(*iradix.Txn)) table {
	txn := t.tree.Txn()
	txn.TrackMutate(true)
	change(txn)
	return table{txn.Commit()}
}

func (t table) with(e *Entry) table {
	return t.edit(func(txn *iradix.Txn) { txn.Insert([]byte(e.Key), e) })
}

func (t table) without(key string) table {
	return t.edit(func(txn *iradix.Txn) { txn.Delete([]byte(key)) })
}

// maxTombstones is part of the log format: all nodes must reap at one index.
const maxTombstones = 4096

type tables struct {
	// A tombstone records, in ModifyIndex, when its key was deleted, so that
	// the index of a query does not go back on a delete.
	entries, tombstones table
	// reaped is at least the index of every delete that has no tombstone.
	reaped uint64
}

func newTables() tables {
	return tables{entries: table{iradix.New()}, tombstones: table{iradix.New()}}
}

// write carries out c, and reports false if its CAS does not match.
func (t *tables) write(c Command, index uint64) bool {
	if c.Op == DeleteTree {
		doomed, _ := t.entries.scan(c.Key)
		for e := range doomed {
			t.delete(e, index)
		}
		return true
	}

	old, _ := t.entries.get(c.Key)
	switch {
	case old == nil && c.Op == Delete: // Consul says true whatever the CAS.
	case c.CAS != nil && *c.CAS != modifyIndex(old):
		return false
	case c.Op == Delete:
		t.delete(old, index)
	default:
		t.put(old, c, index)
	}
	return true
}

func modifyIndex(e *Entry) uint64 {
	if e == nil {
		return 0
	}
	return e.ModifyIndex
}

func (t *tables) put(old *Entry, c Command, index uint64) {
	e := &Entry{Key: c.Key, Value: c.Value, Flags: c.Flags, CreateIndex: index, ModifyIndex: index}
	if old != nil {
		if old.Flags == c.Flags && bytes.Equal(old.Value, c.Value) {
			return // As in Consul, this is no change, and wakes nobody.
		}
		e.CreateIndex = old.CreateIndex
	} else {
		t.tombstones = t.tombstones.without(c.Key)
	}
	t.entries = t.entries.with(e)
}

func (t *tables) delete(e *Entry, index uint64) {
	t.entries = t.entries.without(e.Key)
	t.tombstones = t.tombstones.with(&Entry{Key: e.Key, ModifyIndex: index})
	if t.tombstones.tree.Len() > maxTombstones {
		t.tombstones, t.reaped = table{iradix.New()}, index
	}
}
