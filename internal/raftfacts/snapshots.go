package raftfacts

import (
	"bytes"

	"github.com/hashicorp/raft"
)

// FallsShort reports whether a leader that had to send the entries from after index up to end again would send a
// snapshot that ends among them. It does so once it has compacted the entry at that index.
func (r *Raft) FallsShort(index, end uint64) bool {
	if r.LastIndex() < index+r.ReloadableConfig().TrailingLogs {
		return false
	}
	snapshot := r.LastSnapshot()
	return index <= snapshot && snapshot < end
}

// WouldLose reports whether installing a snapshot would undo entries that its sender has too.
func (r *Raft) WouldLose(req *raft.InstallSnapshotRequest) bool {
	last, end := r.LastLog(), req.LastLogIndex
	agreesBeyond := r.CommitIndex() > end || last.Term == req.Term && last.Index > end
	// Raft empties a store that allows no gaps, but goes on believing in the entries. Only a private field shows the store.
	store, ok := (*private[raft.LogStore](r, "logs")).(raft.MonotonicLogStore)
	deletes := ok && store.IsMonotonic()
	// Raft would have to apply entries again that it may have compacted.
	outdated := r.LastSnapshot() > end
	// Raft takes the snapshot's membership, and skips a later change that its log has already.
	regroups := !bytes.Equal(req.Configuration, raft.EncodeConfiguration(r.GetConfiguration().Configuration()))
	return agreesBeyond && (deletes || outdated || regroups)
}
