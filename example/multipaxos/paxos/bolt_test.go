package paxos

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/raftdynatune/raft-dynatune/example/multipaxos/internal/consensus"
)

func slot(index, view uint64, value string) consensus.Slot {
	return consensus.Slot{Index: index, Entry: consensus.Entry{View: view, Value: []byte(value)}}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// savedFile returns the file of replica 1 of 3, with a no-op, an entry that was
// replaced, and a gap.
func savedFile(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "acceptor.db")
	s, err := OpenBolt(path, 1, 3)
	must(t, err)
	must(t, s.Save(State{View: 2, Slots: []consensus.Slot{slot(0, 2, "a"), slot(1, 2, "lost")}}))
	must(t, s.Save(State{View: 258, Decided: 2, Slots: []consensus.Slot{slot(256, 258, "b"), slot(1, 258, "")}}))
	must(t, s.Close())
	return path
}

func edit(t *testing.T, path string, change func(*bbolt.Tx) error) {
	t.Helper()
	db, err := bbolt.Open(path, 0o600, nil)
	must(t, err)
	must(t, db.Update(change))
	must(t, db.Close())
}

func load(path string, id, replicas int) (State, error) {
	s, err := OpenBolt(path, id, replicas)
	if err != nil {
		return State{}, err
	}
	defer s.Close()
	return s.Load()
}

// A change to these records needs a new storeVersion.
func TestStoredFormGolden(t *testing.T) {
	const golden = `acceptor "decided" 0000000000000002
acceptor "id" 0000000000000001
acceptor "replicas" 0000000000000003
acceptor "version" 0000000000000001
acceptor "view" 0000000000000102
log "\x00\x00\x00\x00\x00\x00\x00\x00" 000000000000000261
log "\x00\x00\x00\x00\x00\x00\x00\x01" 0000000000000102
log "\x00\x00\x00\x00\x00\x00\x01\x00" 000000000000010262
`
	path := savedFile(t)
	var dump strings.Builder
	edit(t, path, func(tx *bbolt.Tx) error {
		return tx.ForEach(func(name []byte, b *bbolt.Bucket) error {
			return b.ForEach(func(k, v []byte) error { _, err := fmt.Fprintf(&dump, "%s %q %x\n", name, k, v); return err })
		})
	})
	if dump.String() != golden {
		t.Errorf("the file holds\n%swant\n%s", &dump, golden)
	}
	want := State{View: 258, Decided: 2, Slots: []consensus.Slot{slot(0, 2, "a"), slot(1, 258, ""), slot(256, 258, "b")}}
	if got, err := load(path, 1, 3); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("loaded %+v, %v; want %+v", got, err, want)
	}
}

func TestBoltRefusesWrongFiles(t *testing.T) {
	for text, spoil := range map[string]func(*bbolt.Tx) error{
		"format version 2":          func(tx *bbolt.Tx) error { return put(tx.Bucket(acceptorBucket), "version", 2) },
		"belongs to replica 2 of 3": func(tx *bbolt.Tx) error { return put(tx.Bucket(acceptorBucket), "id", 2) },
		"belongs to replica 1 of 5": func(tx *bbolt.Tx) error { return put(tx.Bucket(acceptorBucket), "replicas", 5) },
		`record "view" is missing`:  func(tx *bbolt.Tx) error { return tx.Bucket(acceptorBucket).Delete([]byte("view")) },
		"no acceptor's state":       func(tx *bbolt.Tx) error { return tx.DeleteBucket(acceptorBucket) },
		"it has no log":             func(tx *bbolt.Tx) error { return tx.DeleteBucket(logBucket) },
		"decided slots are missing": func(tx *bbolt.Tx) error { return tx.Bucket(logBucket).Delete(number(0)) },
		"is malformed":              func(tx *bbolt.Tx) error { return tx.Bucket(logBucket).Put(number(0), []byte{1}) },
	} {
		path := savedFile(t)
		edit(t, path, spoil)
		_, err := load(path, 1, 3)
		wantError(t, err, text)
	}
	path := filepath.Join(t.TempDir(), "notes.txt")
	must(t, os.WriteFile(path, []byte("not a database"), 0o600))
	_, err := load(path, 1, 3)
	wantError(t, err, "notes.txt")
}
