package simcluster

import (
	"errors"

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

// SpareThePanic also gives those entries back as soon as raft reads one or builds on them. A leader that has added a server again can
// do that in the same term, while its calls for the removed server bring the snapshot. It is only for a baseline without the plugin.
func (d *Disk) SpareThePanic() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.spared = true
}

// spare needs the disk's lock.
func (v *volume) spare(index uint64) {
	if v.disk.spared && len(v.lost) > 0 && index > v.disk.node.snapshots.lastStored().index {
		v.returnLost()
	}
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
