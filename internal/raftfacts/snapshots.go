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
