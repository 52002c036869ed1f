package kv

import (
	"bytes"
	"iter"
	"slices"

	"github.com/hashicorp/go-memdb"
)

// An Entry is a key with its value. Stored entries are never modified.
type Entry struct {
	Key         string
	Value       []byte
	Flags       uint64
	CreateIndex uint64
	ModifyIndex uint64
}

// Both tables hold *Entry. A tombstone records, in ModifyIndex, when its key
// was deleted, so that the index of a query does not go back on a delete.
const (
	entries    = "entries"
	tombstones = "tombstones"
)

// maxTombstones is part of the log format: all nodes must reap at one index.
const maxTombstones = 4096

type tables struct {
	db *memdb.MemDB
	// buried is the number of tombstones.
	buried int
	// reaped is at least the index of every delete that has no tombstone.
	reaped uint64
}

func newTables() tables {
	schema := &memdb.DBSchema{Tables: map[string]*memdb.TableSchema{}}
	for _, name := range []string{entries, tombstones} {
		schema.Tables[name] = &memdb.TableSchema{Name: name, Indexes: map[string]*memdb.IndexSchema{
			"id": {Name: "id", Unique: true, Indexer: keyIndex{}},
		}}
	}
	db, err := memdb.NewMemDB(schema)
	check(err)
	return tables{db: db}
}

// keyIndex indexes a key's bytes as they are. memdb.StringFieldIndex appends a
// NUL, with which the prefix "a\x00" would match the key "a".
type keyIndex struct{}

func (keyIndex) FromObject(obj any) (bool, []byte, error) { return true, []byte(obj.(*Entry).Key), nil }
func (keyIndex) FromArgs(args ...any) ([]byte, error)     { return []byte(args[0].(string)), nil }
func (k keyIndex) PrefixFromArgs(args ...any) ([]byte, error) {
	return k.FromArgs(args...)
}

// check is for memdb's errors, which can only mean a mistake in this package.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

// get returns the row for key, or nil, and a channel that closes on a change.
func get(txn *memdb.Txn, table, key string) (*Entry, <-chan struct{}) {
	changed, row, err := txn.FirstWatch(table, "id", key)
	check(err)
	e, _ := row.(*Entry)
	return e, changed
}

// scan is get for all keys under a prefix, in order.
func scan(txn *memdb.Txn, table, prefix string) (iter.Seq[*Entry], <-chan struct{}) {
	it, err := txn.Get(table, "id_prefix", prefix)
	check(err)
	return func(yield func(*Entry) bool) {
		for row := it.Next(); row != nil; row = it.Next() {
			if !yield(row.(*Entry)) {
				return
			}
		}
	}, it.WatchCh()
}

// write carries out c, and reports false if its CAS does not match.
func (t *tables) write(c Command, index uint64) bool {
	txn := t.db.Txn(true)
	defer txn.Commit()
	if c.Op == DeleteTree {
		doomed, _ := scan(txn, entries, c.Key)
		for _, e := range slices.Collect(doomed) {
			t.delete(txn, e, index)
		}
		return true
	}

	old, _ := get(txn, entries, c.Key)
	switch {
	case old == nil && c.Op == Delete: // Consul says true whatever the CAS.
	case c.CAS != nil && *c.CAS != modifyIndex(old):
		return false
	case c.Op == Delete:
		t.delete(txn, old, index)
	default:
		t.put(txn, old, c, index)
	}
	return true
}

func modifyIndex(e *Entry) uint64 {
	if e == nil {
		return 0
	}
	return e.ModifyIndex
}

func (t *tables) put(txn *memdb.Txn, old *Entry, c Command, index uint64) {
	e := &Entry{Key: c.Key, Value: c.Value, Flags: c.Flags, CreateIndex: index, ModifyIndex: index}
	if old != nil {
		if old.Flags == c.Flags && bytes.Equal(old.Value, c.Value) {
			return // As in Consul, this is no change, and wakes nobody.
		}
		e.CreateIndex = old.CreateIndex
	} else if stone, _ := get(txn, tombstones, c.Key); stone != nil {
		check(txn.Delete(tombstones, stone))
		t.buried--
	}
	check(txn.Insert(entries, e))
}

func (t *tables) delete(txn *memdb.Txn, e *Entry, index uint64) {
	check(txn.Delete(entries, e))
	check(txn.Insert(tombstones, &Entry{Key: e.Key, ModifyIndex: index}))
	if t.buried++; t.buried > maxTombstones {
		_, err := txn.DeleteAll(tombstones, "id_prefix", "")
		check(err)
		t.buried, t.reaped = 0, index
	}
}
