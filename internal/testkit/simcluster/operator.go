package simcluster

import (
	"bytes"
	"encoding/gob"
	"slices"

	"github.com/hashicorp/raft"
)

// Recover ends what is left of the process, runs [raft.RecoverCluster] with the given
// servers as the voters, and starts another process.
func (n *Node) Recover(servers ...*Node) {
	n.Stop()
	n.Host.Kill()
	n.Host.Boot()
	var members raft.Configuration
	for _, server := range servers {
		members.Servers = append(members.Servers, raft.Server{ID: server.ID, Address: server.Addr})
	}
	_, encoder := raft.NewInmemTransport(n.Addr)
	volume := n.Disk.open()
	must(raft.RecoverCluster(n.config(), newFSM(), volume, volume, n.snapshots, encoder, members))
	n.Start()
}

// LastEntry returns where the node's disk ends, in its log or its latest snapshot.
func (n *Node) LastEntry() (index, term uint64) {
	if list, _ := n.snapshots.List(); len(list) > 0 {
		index, term = list[0].Index, list[0].Term
	}
	n.Disk.mu.Lock()
	defer n.Disk.mu.Unlock()
	for _, entry := range slices.Concat(n.Disk.volume.entries(), n.Disk.volume.lost) {
		if entry.Index > index {
			index, term = entry.Index, entry.Term
		}
	}
	return index, term
}

// An Image is a copy of all that a node had stored at one time.
type Image struct {
	volume    *volume
	snapshots []*snapshotSink
	last      arrival
}

// Image copies the node's disk, as a hypervisor does while the process runs.
func (n *Node) Image() Image {
	n.Disk.mu.Lock()
	defer n.Disk.mu.Unlock()
	n.snapshots.mu.Lock()
	defer n.snapshots.mu.Unlock()
	return Image{n.Disk.volume.clone(), slices.Clone(n.snapshots.whole), n.snapshots.last}
}

// Revert ends what is left of the process, and starts another on an image of the node's own.
func (n *Node) Revert(image Image) {
	n.Stop()
	n.Host.Kill()
	n.Host.Boot()
	n.Disk.mu.Lock()
	n.Disk.volume = image.volume.clone()
	n.Disk.volume.disk = n.Disk // an empty image may be another node's
	n.Disk.mu.Unlock()
	n.snapshots.mu.Lock()
	n.snapshots.whole, n.snapshots.last = slices.Clone(image.snapshots), image.last
	n.snapshots.mu.Unlock()
	n.Start()
}

// RestoreBackup has a leader replace the group's state by one that holds only the given key, at an
// index above the given one. Raft panics if the node is stopped before its state machine has done that.
func (n *Node) RestoreBackup(key, value string, above uint64) error {
	state := newFSM().state
	state.Values[key] = value
	var backup bytes.Buffer
	must(gob.NewEncoder(&backup).Encode(state))
	meta := &raft.SnapshotMeta{Version: raft.SnapshotVersionMax, Index: above, Size: int64(backup.Len())}
	p := n.latest()
	if p.watcher != nil {
		return p.watcher.Restore(meta, &backup, IOTimeout)
	}
	return p.raft.Restore(meta, &backup, IOTimeout)
}
