//go:build e2ehooks

package node

import (
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/raft"
)

// Only the end-to-end tests build this file. It stalls a disk without the privileges that freezing a file system takes.

func init() {
	hookStore = func(s store, dir string) store { return stallingStore{s, filepath.Join(dir, "stall")} }
}

// A stallingStore holds up each write for as long as a file exists.
type stallingStore struct {
	store
	file string
}

func (s stallingStore) wait() {
	for {
		if _, err := os.Stat(s.file); err != nil {
			return
		}
		time.Sleep(5 * time.Millisecond)
	}
}

func (s stallingStore) StoreLogs(entries []*raft.Log) error {
	s.wait()
	return s.store.StoreLogs(entries)
}

func (s stallingStore) Set(key, value []byte) error {
	s.wait()
	return s.store.Set(key, value)
}

func (s stallingStore) SetUint64(key []byte, value uint64) error {
	s.wait()
	return s.store.SetUint64(key, value)
}
