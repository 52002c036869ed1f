package reads

import (
	"testing"

	"github.com/hashicorp/raft"
)

// A spy notes how far the reader believes it to be during each call.
type spy struct {
	raft.FSM
	reader *Reader
	seen   []uint64
}

func (s *spy) look() { s.seen = append(s.seen, s.reader.progress.through.Load()) }

func (s *spy) Apply(log *raft.Log) any {
	s.look()
	return log.Index
}

type batches struct{ spy *spy }

func (b batches) ApplyBatch(logs []*raft.Log) []any {
	b.spy.look()
	return make([]any, len(logs))
}

type stores struct{ spy *spy }

func (s stores) StoreConfiguration(uint64, raft.Configuration) { s.spy.look() }

func TestTrackKeepsExactlyTheOptionalInterfacesAndCountsCallsOnceTheyReturn(t *testing.T) {
	s := new(spy)
	for _, fsm := range []raft.FSM{
		s,
		struct {
			*spy
			batches
		}{s, batches{s}},
		struct {
			*spy
			stores
		}{s, stores{s}},
		struct {
			*spy
			batches
			stores
		}{s, batches{s}, stores{s}},
	} {
		s.reader = New(nil, nil)
		wrapped := s.reader.Track(fsm)
		batching, doesBatch := wrapped.(raft.BatchingFSM)
		store, doesStore := wrapped.(raft.ConfigurationStore)
		_, wantBatch := fsm.(raft.BatchingFSM)
		_, wantStore := fsm.(raft.ConfigurationStore)
		if doesBatch != wantBatch || doesStore != wantStore {
			t.Fatalf("%T: the wrapper batches: %v, and stores configurations: %v", fsm, doesBatch, doesStore)
		}
		want := func(index uint64, call func()) {
			t.Helper()
			s.seen = nil
			if call(); len(s.seen) != 1 || s.seen[0] >= index || s.reader.progress.through.Load() != index {
				t.Errorf("%T: entry %d: progress was %v during the call, and %d after", fsm, index, s.seen, s.reader.progress.through.Load())
			}
		}
		want(2, func() {
			if result := wrapped.Apply(&raft.Log{Index: 2}); result != uint64(2) {
				t.Errorf("%T: Apply returned %v", fsm, result)
			}
		})
		if doesBatch {
			want(5, func() { batching.ApplyBatch([]*raft.Log{{Index: 3}, {Index: 5}}) })
		}
		if doesStore {
			want(6, func() { store.StoreConfiguration(6, raft.Configuration{}) })
		}
	}
}
