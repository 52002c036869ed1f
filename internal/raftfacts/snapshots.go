package raftfacts

// FallsShort reports whether a leader that had to send the entries from after index up to end again would send a
// snapshot that ends among them. It does so once it has compacted the entry at that index.
func (r *Raft) FallsShort(index, end uint64) bool {
	if r.LastIndex() < index+r.ReloadableConfig().TrailingLogs {
		return false
	}
	snapshot := r.LastSnapshot()
	return index <= snapshot && snapshot < end
}

// Keeps returns the index that a snapshot which ends in the given term must reach, or raft would undo stored entries, or its own snapshot, for it.
// Entries of earlier terms do not count, since none of them can follow that snapshot in any log.
func (r *Raft) Keeps(term uint64) uint64 {
	if last := r.LastLog(); last.Term >= term {
		return last.Index
	}
	return 0
}
