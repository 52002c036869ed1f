package node

import (
	"errors"
	"reflect"
	"testing"

	"github.com/hashicorp/raft"
	"pgregory.net/rapid"
)

// A countedLog counts the reads that reach the store.
type countedLog struct {
	raft.LogStore
	reads int
}

func (l *countedLog) GetLog(index uint64, entry *raft.Log) error {
	l.reads++
	return l.LogStore.GetLog(index, entry)
}

func filledLog(last uint64, data []byte) *countedLog {
	store := raft.NewInmemStore()
	for index := uint64(1); index <= last; index++ {
		_ = store.StoreLog(&raft.Log{Index: index, Term: 1, Data: data}) // An InmemStore never fails.
	}
	return &countedLog{LogStore: store}
}

func TestReplayLogSparesTheStoreWithinItsBound(t *testing.T) {
	const last = 10
	for size, want := range map[int]int{1: 0, maxReplayBytes / 4: last - 4} {
		store := filledLog(last, make([]byte, size))
		l := newReplayLog(store, 1)
		store.reads = 0
		for index := uint64(1); index <= last; index++ {
			if err := l.GetLog(index, new(raft.Log)); err != nil {
				t.Fatal(err)
			}
		}
		if store.reads != want {
			t.Errorf("with entries of %d bytes, %d reads reached the store, want %d", size, store.reads, want)
		}
	}
}

func TestReplayLogAlwaysAgreesWithTheStore(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const beyond = 12
		indexes := rapid.Uint64Range(1, beyond)
		store := filledLog(8, nil)
		l := newReplayLog(store, indexes.Draw(t, "first"))
		t.Repeat(map[string]func(*rapid.T){
			"store": func(t *rapid.T) {
				_ = l.StoreLog(&raft.Log{Index: indexes.Draw(t, "index"), Term: 2})
			},
			"delete": func(t *rapid.T) {
				_ = l.DeleteRange(indexes.Draw(t, "from"), indexes.Draw(t, "to"))
			},
			"": func(t *rapid.T) {
				for index := range uint64(beyond + 1) {
					var got, want raft.Log
					if err := l.GetLog(index, &got); !errors.Is(err, store.GetLog(index, &want)) || !reflect.DeepEqual(got, want) {
						t.Fatalf("entry %d is %+v, %v; want %+v", index, got, err, want)
					}
				}
			},
		})
	})
}
