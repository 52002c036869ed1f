package raftfacts

// MayBeRecovered reports whether raft's state is as RecoverCluster leaves it: a snapshot, and
// an empty log. It stays so across restarts until an entry is stored. A server that has
// just installed a snapshot, or keeps no trailing entries, can look the same.
func (r *Raft) MayBeRecovered() bool {
	return r.stat(r.Stats(), "last_log_index") == 0 && r.LastSnapshot() > 0
}

// LastSnapshot returns the index at which the latest snapshot ends that raft has taken or installed, or 0.
func (r *Raft) LastSnapshot() uint64 { return r.stat(r.Stats(), "last_snapshot_index") }
