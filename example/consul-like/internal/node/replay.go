package node

import (
	"sync"

	"github.com/hashicorp/raft"
)

const (
	// maxReplayBytes bounds the memory that a replayLog holds.
	maxReplayBytes = 16 << 20
	// entryOverhead is about what a raft.Log takes besides its data.
	entryOverhead = 128
)

// A replayLog is a log store that holds in memory the entries that a restart replays.
// Raft reads each of them twice before the first new write: once to find the
// configuration, and once to apply it. Its own LogCache holds only what is written.
type replayLog struct {
	raft.LogStore

	mu sync.Mutex
	// held are consecutive entries, the same as those in the LogStore.
	held []raft.Log
}

// newReplayLog reads the entries from index first onwards, as far as maxReplayBytes allows.
func newReplayLog(store raft.LogStore, first uint64) *replayLog {
	l := &replayLog{LogStore: store}
	for index, size := first, 0; size < maxReplayBytes; index++ {
		var entry raft.Log
		if store.GetLog(index, &entry) != nil {
			break // The log ends here. Raft will meet any other error itself.
		}
		l.held = append(l.held, entry)
		size += entryOverhead + len(entry.Data) + len(entry.Extensions)
	}
	return l
}

func (l *replayLog) GetLog(index uint64, entry *raft.Log) error {
	l.mu.Lock()
	held := l.held
	l.mu.Unlock()
	if len(held) == 0 || index < held[0].Index || index > held[len(held)-1].Index {
		return l.LogStore.GetLog(index, entry)
	}
	*entry = held[index-held[0].Index]
	return nil
}

func (l *replayLog) StoreLog(entry *raft.Log) error { return l.StoreLogs([]*raft.Log{entry}) }

func (l *replayLog) StoreLogs(entries []*raft.Log) error {
	for _, entry := range entries {
		l.forgetFrom(entry.Index)
	}
	return l.LogStore.StoreLogs(entries)
}

// DeleteRange also frees the memory, when raft first compacts the log.
func (l *replayLog) DeleteRange(first, last uint64) error {
	l.forgetFrom(first)
	return l.LogStore.DeleteRange(first, last)
}

// forgetFrom leaves the entries from index onwards to the LogStore.
func (l *replayLog) forgetFrom(index uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case len(l.held) == 0 || index <= l.held[0].Index:
		l.held = nil
	case index <= l.held[len(l.held)-1].Index:
		l.held = l.held[:index-l.held[0].Index]
	}
}
