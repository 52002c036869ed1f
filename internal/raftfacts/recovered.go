package raftfacts

// MayBeRecovered reports whether raft's state is as RecoverCluster leaves it: a snapshot, and
// an empty log. It stays so across restarts until an entry is stored. A server that has
// just installed a snapshot, or keeps no trailing entries, can look the same.
func (r *Raft) MayBeRecovered() bool {
	stats := r.Stats()
	return r.stat(stats, "last_log_index") == 0 && r.stat(stats, "last_snapshot_index") > 0
}
