package paxos

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"go.etcd.io/bbolt"

	"github.com/raftdynatune/raft-dynatune/example/multipaxos/internal/consensus"
)

// The stored form, version 1. Every number has eight bytes, big-endian.
//
//	bucket "acceptor": "version", "id", "replicas", "view", "decided" → number
//	bucket "log":      slot → view, value
const storeVersion = 1

var acceptorBucket, logBucket = []byte("acceptor"), []byte("log")

// A BoltStore is a [Store] in a bbolt file.
type BoltStore struct{ db *bbolt.DB }

// OpenBolt opens or creates the file of replica id in a cluster of the given
// size. It refuses another replica's file, whose promises are not this one's.
func OpenBolt(path string, id, replicas int) (*BoltStore, error) {
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second})
	if errors.Is(err, bbolt.ErrTimeout) {
		return nil, fmt.Errorf("%s is in use by another process", path)
	} else if err != nil {
		return nil, fmt.Errorf("opening %s: %w", path, err)
	}
	err = db.Update(func(tx *bbolt.Tx) error { return claim(tx, uint64(id), uint64(replicas)) })
	if err == nil {
		err = syncDir(filepath.Dir(path))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), db.Close())
	}
	return &BoltStore{db}, nil
}

// syncDir makes a new file's name durable, which bbolt does not.
func syncDir(path string) error {
	if runtime.GOOS == "windows" {
		return nil // it cannot sync a directory
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// claim marks an empty file as this replica's, or checks that it is.
func claim(tx *bbolt.Tx, id, replicas uint64) error {
	if name, _ := tx.Cursor().First(); name == nil {
		if _, err := tx.CreateBucket(logBucket); err != nil {
			return err
		}
		b, err := tx.CreateBucket(acceptorBucket)
		if err != nil {
			return err
		}
		return errors.Join(put(b, "version", storeVersion), put(b, "id", id), put(b, "replicas", replicas), put(b, "view", 0), put(b, "decided", 0))
	}
	b := tx.Bucket(acceptorBucket)
	if b == nil {
		return errors.New("the file holds no acceptor's state")
	}
	version, err := get(b, "version")
	if err != nil {
		return err
	} else if version != storeVersion {
		return fmt.Errorf("the file has format version %d; this build reads only version %d", version, storeVersion)
	}
	owner, err1 := get(b, "id")
	size, err2 := get(b, "replicas")
	switch err := errors.Join(err1, err2); {
	case err != nil:
		return err
	case owner != id || size != replicas:
		return fmt.Errorf("the file belongs to replica %d of %d, not %d of %d; membership cannot change", owner, size, id, replicas)
	case tx.Bucket(logBucket) == nil:
		return errors.New("the file is damaged: it has no log")
	}
	return nil
}

// Load implements [Store].
func (s *BoltStore) Load() (state State, err error) {
	err = s.db.View(func(tx *bbolt.Tx) (err error) {
		b := tx.Bucket(acceptorBucket)
		if state.View, err = get(b, "view"); err != nil {
			return err
		}
		if state.Decided, err = get(b, "decided"); err != nil {
			return err
		}
		return tx.Bucket(logBucket).ForEach(func(k, v []byte) error {
			if len(k) != 8 || len(v) < 8 {
				return fmt.Errorf("the file is damaged: the log's record %x is malformed", k)
			}
			entry := consensus.Entry{View: binary.BigEndian.Uint64(v), Value: bytes.Clone(v[8:])}
			state.Slots = append(state.Slots, consensus.Slot{Index: binary.BigEndian.Uint64(k), Entry: entry})
			return nil
		})
	})
	// The slots are sorted and distinct, so the last decided one shows any gap.
	if n := state.Decided; err == nil && n > 0 && (n > uint64(len(state.Slots)) || state.Slots[n-1].Index != n-1) {
		err = fmt.Errorf("the file is damaged: some of its %d decided slots are missing", n)
	}
	return state, err
}

// Save implements [Store].
func (s *BoltStore) Save(change State) error {
	return s.db.Update(func(tx *bbolt.Tx) error {
		b, log := tx.Bucket(acceptorBucket), tx.Bucket(logBucket)
		for _, slot := range change.Slots {
			if err := log.Put(number(slot.Index), append(number(slot.View), slot.Value...)); err != nil {
				return err
			}
		}
		return errors.Join(put(b, "view", change.View), put(b, "decided", change.Decided))
	})
}

// Close closes the file. Close the replica first.
func (s *BoltStore) Close() error { return s.db.Close() }

func number(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

func put(b *bbolt.Bucket, key string, n uint64) error { return b.Put([]byte(key), number(n)) }

func get(b *bbolt.Bucket, key string) (uint64, error) {
	v := b.Get([]byte(key))
	if len(v) != 8 {
		return 0, fmt.Errorf("the file is damaged: its record %q is missing or malformed", key)
	}
	return binary.BigEndian.Uint64(v), nil
}
