package simcluster

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// retained is how many snapshots a node keeps, as Consul does.
const retained = 2

// snapshotStore shows a snapshot only once it is whole, as a store of files does. Raft's
// own store in memory loses the last snapshot as soon as the next one begins.
type snapshotStore struct {
	mu         sync.Mutex
	whole      []*snapshotSink // the latest first
	unreadable bool
	dropped    bool // the last snapshot was too old to keep
	openTime   time.Duration
	last       arrival
	refused    arrival // by the plugin; its index is where the log ended
}

// An arrival is a snapshot that was stored so many times in a row.
type arrival struct {
	index uint64
	times int
	at    time.Time
}

func (s *snapshotStore) lastStored() arrival {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.last
}

func (s *snapshotStore) forgetRepeats() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.last.times = 0
}

// SnapshotLoops reports whether the node is being sent one snapshot again and again, although its
// log ends later. Stock raft does that until the leader has a snapshot that reaches as far.
func (n *Node) SnapshotLoops() bool {
	n.snapshots.mu.Lock()
	last, refused := n.snapshots.last, n.snapshots.refused
	n.snapshots.mu.Unlock()
	if time.Since(refused.at) < 2*IOTimeout && n.Raft().LastIndex() == refused.index {
		return true
	}
	return last.times >= 3 && time.Since(last.at) < 2*IOTimeout && n.Raft().LastIndex() > last.index && n.Raft().AppliedIndex() == last.index
}

func (c *Cluster) noteRefusedSnapshot(to raft.ServerID, err error) {
	if !strings.Contains(err.Error(), "would undo later entries") {
		return
	}
	c.mu.Lock()
	n := c.Nodes[slices.IndexFunc(c.Nodes, func(n *Node) bool { return n.ID == to })]
	c.mu.Unlock()
	n.snapshots.mu.Lock()
	defer n.snapshots.mu.Unlock()
	n.snapshots.refused = arrival{index: n.Raft().LastIndex(), at: time.Now()}
}

// Stranded reports whether the node lacks committed entries, and has deleted earlier ones that the leader
// keeps. Stock raft can step back to those, and then stays there until the leader has deleted them too.
func (n *Node) Stranded(leader *Node) bool {
	first, _ := n.Disk.bounds()
	leaders, _ := leader.Disk.bounds()
	deleted := leaders == 1 && first != 1 && n.snapshots.lastStored().index > 0
	return deleted && n.Raft().LastIndex() < leader.Raft().CommitIndex()
}

// SetSnapshotOpenTime makes opening a snapshot take the given time, as it does in
// raft's store of files, which reads all of it for a checksum.
func (n *Node) SetSnapshotOpenTime(d time.Duration) {
	n.snapshots.mu.Lock()
	defer n.snapshots.mu.Unlock()
	n.snapshots.openTime = d
}

// SpoilSnapshots leaves the node's snapshots listed, but makes every attempt to open one fail.
// Raft cannot start on such a store.
func (n *Node) SpoilSnapshots() {
	n.snapshots.mu.Lock()
	defer n.snapshots.mu.Unlock()
	n.snapshots.unreadable = true
}

// DroppedSnapshot reports whether the last snapshot that the node stored was older than all that it keeps.
func (n *Node) DroppedSnapshot() bool {
	n.snapshots.mu.Lock()
	defer n.snapshots.mu.Unlock()
	return n.snapshots.dropped
}

type snapshotSink struct {
	raft.SnapshotSink
	store *snapshotStore
	alone *raft.InmemSnapshotStore
	meta  *raft.SnapshotMeta // set once it is whole
}

func (s *snapshotStore) Create(
	version raft.SnapshotVersion, index, term uint64, members raft.Configuration, membersIndex uint64, trans raft.Transport,
) (raft.SnapshotSink, error) {
	alone := raft.NewInmemSnapshotStore()
	sink, err := alone.Create(version, index, term, members, membersIndex, trans)
	return &snapshotSink{SnapshotSink: sink, store: s, alone: alone}, err
}

func (s *snapshotStore) List() (list []*raft.SnapshotMeta, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, each := range s.whole {
		list = append(list, each.meta)
	}
	return list, nil
}

func (s *snapshotStore) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	s.mu.Lock()
	openTime := s.openTime
	s.mu.Unlock()
	time.Sleep(openTime)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unreadable {
		return nil, nil, fmt.Errorf("snapshot %s is unreadable", id)
	}
	for _, each := range s.whole {
		if each.meta.ID == id {
			return each.alone.Open(id)
		}
	}
	return nil, nil, fmt.Errorf("no snapshot %s", id)
}

// Close may be called twice: by the state machine, and by raft.
func (k *snapshotSink) Close() error {
	s := k.store
	s.mu.Lock()
	defer s.mu.Unlock()
	if k.meta != nil {
		return nil
	}
	list, err := k.alone.List()
	if err != nil {
		return err
	}
	k.meta, s.whole = list[0], slices.Insert(s.whole, 0, k)
	slices.SortStableFunc(s.whole, func(a, b *snapshotSink) int { return cmp.Compare(b.meta.Index, a.meta.Index) })
	s.whole = slices.Delete(s.whole, min(retained, len(s.whole)), len(s.whole))
	if s.last.index != k.meta.Index {
		s.last = arrival{index: k.meta.Index}
	}
	s.last.times++
	s.last.at = time.Now()
	s.dropped = !slices.Contains(s.whole, k)
	return nil
}
