package kv

import (
	"bytes"
	"context"
	"crypto/rand"
	"io"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"
	"pgregory.net/rapid"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newStore() *Store {
	s := New(func(err error) { panic(err) })
	s.StoreConfiguration(1, raft.Configuration{})
	return s
}

// apply commits c, as a new write unless it has an ID.
func apply(s *Store, c Command) Result {
	if c.ID == "" {
		c.ID, c.After = rand.Text(), s.applied
	}
	return s.Apply(&raft.Log{Index: s.applied + 1, Data: must(c.Encode())}).(Result)
}

func put(key, value string) Command { return Command{Op: Put, Key: key, Value: []byte(value)} }

func save(s *Store) []byte {
	var buf bytes.Buffer
	must(0, must(s.Snapshot()).(*snapshot).write(&buf))
	return buf.Bytes()
}

func load(s *Store, data []byte) error { return s.Restore(io.NopCloser(bytes.NewReader(data))) }

func clone(s *Store) *Store {
	restored := newStore()
	must(0, load(restored, save(s)))
	return restored
}

// model is the obvious store, with Consul's rules.
type model map[string]Entry

func (m model) apply(c Command, index uint64) bool {
	old, exists := m[c.Key]
	switch {
	case c.Op == DeleteTree:
		maps.DeleteFunc(m, func(key string, _ Entry) bool { return strings.HasPrefix(key, c.Key) })
	case c.CAS != nil && *c.CAS != old.ModifyIndex:
		return c.Op == Delete && !exists
	case c.Op == Delete:
		delete(m, c.Key)
	case !exists:
		m[c.Key] = Entry{c.Key, c.Value, c.Flags, index, index}
	case string(old.Value) != string(c.Value) || old.Flags != c.Flags:
		m[c.Key] = Entry{c.Key, c.Value, c.Flags, old.CreateIndex, index}
	}
	return true
}

func (m model) read(q Query) (found []*Entry) {
	for _, key := range slices.Sorted(maps.Keys(m)) {
		if e := m[key]; key == q.Key || q.Prefix && strings.HasPrefix(key, q.Key) {
			found = append(found, &e)
		}
	}
	return found
}

func TestStoreMatchesModel(t *testing.T) {
	keys := rapid.StringOfN(rapid.SampledFrom([]rune("a/\x00é")), 1, 2, -1)
	rapid.Check(t, func(t *rapid.T) {
		s, m := newStore(), model{}
		q := Query{Key: keys.Draw(t, "query"), Prefix: rapid.Bool().Draw(t, "prefix")}
		last := s.Read(q)
		t.Repeat(map[string]func(*rapid.T){
			"write": func(t *rapid.T) {
				c := put(keys.Draw(t, "key"), rapid.SampledFrom([]string{"x", "\xff"}).Draw(t, "value"))
				c.Op = rapid.SampledFrom([]Op{Put, Put, Delete, DeleteTree}).Draw(t, "op")
				c.Flags = rapid.SampledFrom([]uint64{0, 1<<64 - 1}).Draw(t, "flags")
				if c.Op != DeleteTree {
					c.CAS = rapid.Ptr(rapid.SampledFrom([]uint64{0, 1, m[c.Key].ModifyIndex}), true).Draw(t, "cas")
				}
				want := m.apply(c, s.applied+1)
				if got := apply(s, c).OK; got != want {
					t.Fatalf("%+v gave %v, want %v", c, got, want)
				}
			},
			"restore": func(*rapid.T) { s = clone(s) },
			"": func(t *rapid.T) {
				a := s.Read(q)
				if want := m.read(q); !reflect.DeepEqual(a.Entries, want) {
					t.Fatalf("read %v, want %v", a.Entries, want)
				}
				if a.Index == 0 || a.Index < last.Index || a.Index == last.Index && !reflect.DeepEqual(a.Entries, last.Entries) {
					t.Fatalf("index went from %d with %v to %d with %v", last.Index, last.Entries, a.Index, a.Entries)
				}
				last = a
			},
		})
	})
}

func TestKeysWithSeparator(t *testing.T) {
	s := newStore()
	for _, key := range []string{"a", "a/", "a//x", "a/b", "a/b/c", "a/b/d", "b"} {
		apply(s, put(key, "x"))
	}
	got := s.Read(Query{Key: "a/", Prefix: true}).Keys("a/", "/")
	if want := []string{"a/", "a//", "a/b", "a/b/"}; !slices.Equal(got, want) {
		t.Errorf("keys = %q, want %q", got, want)
	}
}

func TestRepeatedWriteHasNoEffect(t *testing.T) {
	s := newStore()
	create := Command{Op: Put, Key: "k", Value: []byte("first"), CAS: new(uint64), ID: "create", After: 1}
	apply(s, create)
	apply(s, Command{Op: Delete, Key: "k"})
	for _, s := range []*Store{clone(s), s} {
		if got := apply(s, create); got != (Result{OK: true}) || s.Read(Query{Key: "k"}).Entries != nil {
			t.Errorf("the repeat gave %+v and left %v, want the first result and no key", got, s.Read(Query{Key: "k"}).Entries)
		}
	}

	for i := range uint64(maxReceipts) {
		s.applied++
		s.receipts.add(receipt{ID: strconv.FormatUint(i, 10), Index: s.applied})
	}
	for _, s := range []*Store{clone(s), s} {
		if got := apply(s, create); !got.TooOld || s.Read(Query{Key: "k"}).Entries != nil {
			t.Errorf("a repeat that was forgotten gave %+v, want it skipped", got)
		}
		if !apply(s, put("k", "new")).OK || len(s.receipts.byID) != maxReceipts {
			t.Errorf("a new write failed, or left %d receipts", len(s.receipts.byID))
		}
	}
}

func TestIndexSurvivesReaping(t *testing.T) {
	s := newStore()
	for i := range maxTombstones + 1 {
		apply(s, put("k/"+strconv.Itoa(i), "x"))
	}
	apply(s, Command{Op: DeleteTree, Key: "k/"})
	if size := len(save(&Store{state: state{tables: s.tables}})); size > 200 {
		t.Errorf("the empty tables take %d bytes: the tombstones are still there", size)
	}
	for _, q := range []Query{{Key: "k/0"}, {Key: "k/", Prefix: true}} {
		if got := clone(s).Read(q).Index; got != s.applied {
			t.Errorf("index of %+v = %d, want the delete's, %d", q, got, s.applied)
		}
	}
}

func TestWatchWakesForChangesToItsKeys(t *testing.T) {
	for name, tc := range map[string]struct {
		event func(*Store)
		wakes bool
	}{
		"put":         {func(s *Store) { apply(s, put("a/1", "y")) }, true},
		"delete":      {func(s *Store) { apply(s, Command{Op: Delete, Key: "a/1"}) }, true},
		"delete tree": {func(s *Store) { apply(s, Command{Op: DeleteTree}) }, true},
		"snapshot": {func(s *Store) {
			ahead := clone(s)
			apply(ahead, put("a/1", "y"))
			must(0, load(s, save(ahead)))
		}, true},
		"same value": {func(s *Store) { apply(s, put("a/1", "x")) }, false},
		"other key": {func(s *Store) {
			apply(s, put("ab", "x"))
			apply(s, Command{Op: Delete, Key: "ab"})
		}, false},
	} {
		for _, q := range []Query{{Key: "a/1"}, {Key: "a/", Prefix: true}} {
			synctest.Test(t, func(t *testing.T) {
				s := newStore()
				apply(s, put("a/1", "x"))
				index, start, want := s.Read(q).Index, time.Now(), time.Minute
				if tc.wakes {
					want = time.Second
				}
				time.AfterFunc(time.Second, func() { tc.event(s) })
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				defer cancel()
				if a := s.Watch(ctx, q, index); time.Since(start) != want || (a.Index > index) != tc.wakes {
					t.Errorf("%s, %+v: index %d to %d after %v, want %v", name, q, index, a.Index, time.Since(start), want)
				}
			})
		}
	}
}

func TestUnreadableEntryStopsTheStore(t *testing.T) {
	for data, want := range map[string]string{"\x02{}": "format version is 2", "\x01" + `{"Op":"lock"}`: `"lock"`, "": "empty"} {
		var reported []error
		s := New(func(err error) { reported = append(reported, err) })
		s.Apply(&raft.Log{Index: 5, Data: []byte(data)})
		s.Apply(&raft.Log{Index: 6, Data: must(put("k", "x").Encode())})
		if len(reported) != 1 || !strings.Contains(reported[0].Error(), want) {
			t.Errorf("%q: reported %v, want one error with %s", data, reported, want)
		}
		if _, err := s.Snapshot(); err == nil || s.Err() == nil || len(s.FirstKeys(1)) > 0 {
			t.Errorf("%q: the store carried on", data)
		}
	}
}

func TestBadSnapshotChangesNothing(t *testing.T) {
	s := newStore()
	apply(s, put("k", "x"))
	good := save(s)
	apply(s, put("later", "x"))
	bad := [][]byte{append([]byte{2}, good[1:]...)}
	for n := range len(good) - 1 { // The last byte is only a newline.
		bad = append(bad, good[:n])
	}
	for _, data := range bad {
		if err := load(s, data); err == nil || len(s.FirstKeys(9)) != 2 {
			t.Fatalf("restoring %q gave %v and left %q", data, err, s.FirstKeys(9))
		}
	}
}
