package raftfacts

import "github.com/hashicorp/raft"

// FallsShort reports whether a leader that had to send the entries from after index up to end again would send a
// snapshot that ends among them. It does so once it has compacted the entry at that index.
func (r *Raft) FallsShort(index, end uint64) bool {
	if r.LastIndex() < index+r.ReloadableConfig().TrailingLogs {
		return false
	}
	snapshot := r.LastSnapshot()
	return index <= snapshot && snapshot < end
}

// WouldLose reports whether installing a snapshot would delete entries that its sender has too. Raft empties a store
// that allows no gaps at each snapshot, but goes on believing in the entries beyond it. Only a private field shows the store.
func (r *Raft) WouldLose(req *raft.InstallSnapshotRequest) bool {
	last, end := r.LastLog(), req.LastLogIndex
	agreesBeyond := r.CommitIndex() > end || last.Term == req.Term && last.Index > end
	store, ok := (*private[raft.LogStore](r, "logs")).(raft.MonotonicLogStore)
	return agreesBeyond && ok && store.IsMonotonic()
}
