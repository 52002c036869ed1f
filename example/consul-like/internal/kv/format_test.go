package kv

import (
	"bytes"
	"math"
	"os"
	"reflect"
	"testing"

	"github.com/hashicorp/raft"
)

// The files in testdata stand for data on users' disks, and never change. A new
// format gets a new version and new files beside them.
func golden(name string) []byte { return must(os.ReadFile("testdata/" + name)) }

func wantAnswer(t *testing.T, s *Store, key string, index uint64, entries ...*Entry) {
	t.Helper()
	if a := s.Read(Query{Key: key}); a.Index != index || !reflect.DeepEqual(a.Entries, entries) {
		t.Errorf("%s: %+v at index %d, want %+v at %d", key, a.Entries, a.Index, entries, index)
	}
}

func TestVersion1IsReadable(t *testing.T) {
	s := newStore()
	must(0, load(s, golden("snapshot.v1")))
	wantAnswer(t, s, "config/é", 7, &Entry{"config/é", []byte("old"), 42, 2, 7})
	wantAnswer(t, s, "empty", 5, &Entry{"empty", nil, 0, 5, 5})
	wantAnswer(t, s, "gone", 8)
	wantAnswer(t, s, "reaped", 4)
	if s.applied != 9 || s.ConfigIndex() != 3 {
		t.Errorf("applied index %d and configuration index %d, want 9 and 3", s.applied, s.ConfigIndex())
	}

	if got := s.Apply(&raft.Log{Index: 10, Data: golden("entry.v1")}); got != (Result{OK: true}) {
		t.Errorf("the entry gave %+v", got)
	}
	wantAnswer(t, s, "config/é", 10, &Entry{"config/é", []byte("\x00\xffnew"), math.MaxUint64, 2, 10})

	for id, want := range map[string]Result{"W2": {OK: true}, "W3": {}, "W4": {OK: true}, "forgotten": {TooOld: true}} {
		if got := apply(s, Command{Op: DeleteTree, ID: id, After: 4}); got != want || len(s.FirstKeys(9)) != 2 {
			t.Errorf("a repeat of %s gave %+v and left %q, want %+v and no effect", id, got, s.FirstKeys(9), want)
		}
	}
}

// In a rolling upgrade, older builds must be able to read what this one writes.
func TestVersion1IsWhatIsWritten(t *testing.T) {
	cas := uint64(7)
	c := Command{Op: Put, Key: "config/é", Value: []byte("\x00\xffnew"), Flags: math.MaxUint64, CAS: &cas, ID: "W4", After: 9}
	if got, want := must(c.Encode()), golden("entry.v1"); !bytes.Equal(got, want) {
		t.Errorf("entry = %q, want %q", got, want)
	}
	s := newStore()
	must(0, load(s, golden("snapshot.v1")))
	if got, want := save(s), golden("snapshot.v1"); !bytes.Equal(got, want) {
		t.Errorf("snapshot = %q, want %q", got, want)
	}
}
