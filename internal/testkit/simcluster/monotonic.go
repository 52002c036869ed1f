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
