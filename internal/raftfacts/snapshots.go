package raftfacts

import (
	"errors"
	"reflect"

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

// Outruns reports whether raft has entries beyond a snapshot's end that its sender has too.
func (r *Raft) Outruns(req *raft.InstallSnapshotRequest) bool {
	last := r.LastLog()
	return r.CommitIndex() > req.LastLogIndex || last.Term == req.Term && last.Index > req.LastLogIndex
}

// Gapless reports whether the log store allows no gaps. Raft empties such a store at each snapshot that it
// installs, but goes on believing in the entries beyond that snapshot. Only a private field shows the store.
func (r *Raft) Gapless() bool {
	field := reflect.Indirect(reflect.ValueOf(r.Engine)).FieldByName("logs")
	if !field.IsValid() || field.Type() != reflect.TypeFor[raft.LogStore]() {
		r.broken(errors.New("it shows no log store"))
		return false
	}
	store, ok := (*(*raft.LogStore)(field.Addr().UnsafePointer())).(raft.MonotonicLogStore)
	return ok && store.IsMonotonic()
}
