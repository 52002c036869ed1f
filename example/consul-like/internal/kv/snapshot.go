package kv

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	iradix "github.com/hashicorp/go-immutable-radix"
	"github.com/hashicorp/raft"
)

// snapshotVersion is the first byte of a snapshot. Lines of JSON follow: a
// header, then as many entries, tombstones and receipts as it announces.
const snapshotVersion = 1

type header struct {
	Applied, ConfigIndex, Reaped, Forgotten uint64
	Entries, Tombstones, Receipts           int
}

type snapshot struct {
	header   header
	tables   tables
	receipts []receipt
}

// Snapshot implements raft.FSM. It copies nothing.
func (s *Store) Snapshot() (raft.FSMSnapshot, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.broken != nil {
		return nil, s.broken
	}
	return &snapshot{
		header: header{
			Applied: s.applied, ConfigIndex: s.configIndex,
			Reaped: s.tables.reaped, Forgotten: s.receipts.forgotten,
		},
		tables:   s.tables,
		receipts: s.receipts.queue,
	}, nil
}

func (s *snapshot) Persist(sink raft.SnapshotSink) error {
	if err := s.write(sink); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (*snapshot) Release() {}

func (s *snapshot) write(w io.Writer) error {
	rows := func(t table) []*Entry {
		all, _ := t.scan("")
		return slices.Collect(all)
	}
	live, dead, h := rows(s.tables.entries), rows(s.tables.tombstones), s.header
	h.Entries, h.Tombstones, h.Receipts = len(live), len(dead), len(s.receipts)

	if _, err := w.Write([]byte{snapshotVersion}); err != nil {
		return err
	}
	enc := json.NewEncoder(w)
	return errors.Join(enc.Encode(h), encodeAll(enc, live), encodeAll(enc, dead), encodeAll(enc, s.receipts))
}

func encodeAll[T any](enc *json.Encoder, rows []T) error {
	for _, row := range rows {
		if err := enc.Encode(row); err != nil {
			return err
		}
	}
	return nil
}

// Restore implements raft.FSM. If it fails, the store is as it was.
func (s *Store) Restore(r io.ReadCloser) error {
	next, err := readState(bufio.NewReader(r))
	if err != nil {
		return fmt.Errorf("snapshot: %w", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.state = next
	broadcast(&s.restored)
	return nil
}

func readState(r *bufio.Reader) (state, error) {
	version, err := r.ReadByte()
	if err != nil {
		return state{}, err
	}
	if version != snapshotVersion {
		return state{}, versionError(version, snapshotVersion)
	}
	dec := json.NewDecoder(r)
	var h header
	if err := dec.Decode(&h); err != nil {
		return state{}, err
	}

	st := state{applied: h.Applied, configIndex: h.ConfigIndex}
	st.tables.reaped, st.receipts.forgotten = h.Reaped, h.Forgotten
	if st.tables.entries, err = decodeTable(dec, h.Entries); err != nil {
		return state{}, err
	}
	if st.tables.tombstones, err = decodeTable(dec, h.Tombstones); err != nil {
		return state{}, err
	}
	err = decodeAll(dec, h.Receipts, st.receipts.add)
	return st, err
}

func decodeTable(dec *json.Decoder, n int) (table, error) {
	txn := iradix.New().Txn()
	err := decodeAll(dec, n, func(e Entry) { txn.Insert([]byte(e.Key), &e) })
	return table{txn.Commit()}, err
}

func decodeAll[T any](dec *json.Decoder, n int, add func(T)) error {
	for i := range n {
		var row T
		if err := dec.Decode(&row); err != nil {
			return fmt.Errorf("row %d of %d: %w", i+1, n, err)
		}
		add(row)
	}
	return nil
}
