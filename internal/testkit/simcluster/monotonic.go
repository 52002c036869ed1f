package simcluster

import (
	"errors"
	"slices"

	"github.com/hashicorp/raft"
)

var errGap = errors.New("the log would have a gap")

// SetMonotonic makes the log store refuse every gap, as hashicorp/raft-wal does. An empty
// log may begin at any index. The setting outlasts restarts.
func (d *Disk) SetMonotonic(monotonic bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.monotonic = monotonic
}

// ReturnLostEntries takes one fault of stock raft out of a simulation. With a monotonic store, a
// follower that is sent a snapshot deletes its whole log, also the entries after the snapshot, and
// still believes that it has them. Under that leader it only stays behind. But it panics when the
// next leader builds on those entries, and after a restart it votes as if it had never stored them.
// So the disk gives them back when the term rises or a process starts, and no earlier.
func (d *Disk) ReturnLostEntries() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.forgiving = true
}

// SpareThePanic lets raft still read the entries that it last deleted for a snapshot, if they follow its latest one.
// Stock raft would panic without them, as after a server is added again or addresses are swapped. It is only for a baseline without the plugin.
func (d *Disk) SpareThePanic() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.spared = true
}

// spare returns such an entry, or nil. It needs the disk's lock.
func (v *volume) spare(index uint64) *raft.Log {
	first, _ := v.bounds()
	at := slices.IndexFunc(v.emptied, func(e *raft.Log) bool { return e.Index == index })
	if at < 0 || first > 0 && index >= first || index <= v.disk.node.snapshots.lastStored().index {
		return nil
	}
	return v.emptied[at]
}

// returnLost needs the disk's lock.
func (v *volume) returnLost() {
	if len(v.lost) > 0 && v.lost[len(v.lost)-1].Index > v.disk.node.snapshots.lastStored().index {
		must(v.InmemStore.StoreLogs(v.lost))
	}
	v.lost = nil
}

// IsMonotonic implements [raft.MonotonicLogStore].
func (v *volume) IsMonotonic() bool {
	v.disk.mu.Lock()
	defer v.disk.mu.Unlock()
	return v.disk.monotonic
}

func (v *volume) bounds() (first, last uint64) {
	first, _ = v.FirstIndex()
	last, _ = v.LastIndex()
	return first, last
}

func (v *volume) continuedBy(logs []*raft.Log) bool {
	_, last := v.bounds()
	for _, entry := range logs {
		if last != 0 && entry.Index != last+1 {
			return false
		}
		last = entry.Index
	}
	return true
}
