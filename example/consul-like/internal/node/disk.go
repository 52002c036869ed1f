package node

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
)

// ownerKey holds, in raft's stable store, the name of the directory's node.
var ownerKey = []byte("NodeName")

// idKey holds a random text, by which the page tells a new cluster from an old one with the same names.
var idKey = []byte("DirectoryID")

// A store holds the log, and raft's term and vote.
type store interface {
	raft.LogStore
	raft.StableStore
	io.Closer
}

// hookStore is replaced in the build that the end-to-end tests make.
var hookStore = func(s store, _ string) store { return s }

type disk struct {
	id        string
	bolt      store
	stalls    *stalls
	logs      raft.LogStore
	snapshots raft.SnapshotStore
	// fresh is true if there was no raft state when the directory was opened.
	fresh bool
}

func openDisk(conf Config) (_ *disk, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("data directory %q: %w", conf.DataDir, err)
		}
	}()
	if err := os.MkdirAll(conf.DataDir, 0o700); err != nil {
		return nil, err
	}
	bolt, err := raftboltdb.New(raftboltdb.Options{
		Path: filepath.Join(conf.DataDir, "raft.db"),
		// Without a time-out, bbolt waits for its file lock for ever.
		BoltOptions: &bbolt.Options{Timeout: time.Second},
	})
	if errors.Is(err, bbolt.ErrTimeout) {
		return nil, errors.New("another agent is using it")
	} else if err != nil {
		return nil, err
	}
	d := &disk{stalls: newStalls()}
	d.bolt = timedStore{hookStore(bolt, conf.DataDir), d.stalls}
	if err = d.load(conf); err == nil {
		d.id, err = d.identify()
	}
	if err != nil {
		return nil, errors.Join(err, d.close())
	}
	return d, nil
}

// identify returns the directory's ID. A new directory gets one, as does one from an earlier release.
func (d *disk) identify() (string, error) {
	id, err := d.bolt.Get(idKey)
	if errors.Is(err, raftboltdb.ErrKeyNotFound) {
		id = []byte(rand.Text())
		err = d.bolt.Set(idKey, id)
	}
	return string(id), err
}

func (d *disk) load(conf Config) (err error) {
	if d.snapshots, err = raft.NewFileSnapshotStoreWithLogger(conf.DataDir, 2, conf.Logger.Named("snapshot")); err != nil {
		return err
	}
	if d.logs, err = d.cachedLog(); err != nil {
		return err
	}
	used, err := raft.HasExistingState(d.logs, d.bolt, d.snapshots)
	if err != nil {
		return err
	}
	if d.fresh = !used; d.fresh {
		if !conf.Bootstrap && !conf.Joining {
			return errors.New("it holds no cluster: use -bootstrap to found one, or -join")
		}
		return d.bolt.Set(ownerKey, []byte(conf.Name))
	}
	// Under another name, the node would cast the same vote a second time.
	owner, err := d.bolt.Get(ownerKey)
	if err != nil {
		return fmt.Errorf("read its node's name: %w", err)
	}
	if string(owner) != conf.Name {
		return fmt.Errorf("it belongs to node %q, not %q", owner, conf.Name)
	}
	return nil
}

// cachedLog returns the log, with the latest writes and the entries after the latest
// snapshot in memory.
func (d *disk) cachedLog() (raft.LogStore, error) {
	newestFirst, err := d.snapshots.List()
	if err != nil {
		return nil, err
	}
	var covered uint64
	if len(newestFirst) > 0 {
		covered = newestFirst[0].Index
	}
	return raft.NewLogCache(512, newReplayLog(d.bolt, covered+1))
}

func (d *disk) close() error { return d.bolt.Close() }
