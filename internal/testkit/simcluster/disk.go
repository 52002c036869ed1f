package simcluster

import (
	"errors"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

var errFull = errors.New("disk full")

// A Disk holds a node's log and stable store. It can be slow, hang or fail, and
// freezes with its host. A write that is unfinished when the process is killed
// is lost.
type Disk struct {
	node *Node

	mu          sync.Mutex
	volume      *volume
	latency     time.Duration
	readLatency time.Duration
	voteLatency time.Duration
	hung        chan struct{} // non-nil while log writes hang
	stalled     time.Time     // until when no write ends
	failing     bool
	full        bool
	monotonic   bool
	forgiving   bool // see ReturnLostEntries
	spared      bool // see SpareThePanic
}

// A volume is the disk as one process has it open.
type volume struct {
	*raft.InmemStore
	disk *Disk
	// term, risen, lost and emptied are guarded by the disk's lock.
	term    uint64
	risen   time.Time
	lost    []*raft.Log // see ReturnLostEntries
	emptied []*raft.Log // see SpareThePanic
	// detached ends the waits of a killed process. Until its main loop returns, a
	// transfer in it spins, which would halt virtual time.
	detached chan struct{}
}

func newDisk(n *Node) *Disk {
	d := &Disk{node: n}
	d.wipe()
	return d
}

// SetLatency makes every write take the given time.
func (d *Disk) SetLatency(latency time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.latency = latency
}

// SetReadLatency makes every read of an entry take the given time.
func (d *Disk) SetReadLatency(latency time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.readLatency = latency
}

// SetVoteLatency makes every write of the term or the vote take so much longer.
func (d *Disk) SetVoteLatency(latency time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.voteLatency = latency
}

// Hang makes log writes block until Repair.
func (d *Disk) Hang() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.hung == nil {
		d.hung = make(chan struct{})
	}
}

// Stall keeps every write from ending for the given time, those of the term and the vote too.
func (d *Disk) Stall(length time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stalled = time.Now().Add(length)
}

// Fail makes log writes fail until Repair.
func (d *Disk) Fail() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failing = true
}

// Fill is Fail for deletions too. It outlasts restarts, which end every other fault.
func (d *Disk) Fill() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.full = true
}

// Repair undoes every fault.
func (d *Disk) Repair() {
	d.remount()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.full = false
}

// remount undoes the faults that end with the process.
func (d *Disk) remount() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.hung != nil {
		close(d.hung)
	}
	d.latency, d.readLatency, d.voteLatency, d.hung, d.failing, d.stalled = 0, 0, 0, nil, false, time.Time{}
}

func (d *Disk) open() *volume {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.volume.returnLost()
	return d.volume
}

func (d *Disk) bounds() (first, last uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.volume.bounds()
}

func (d *Disk) wipe() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.volume = &volume{InmemStore: raft.NewInmemStore(), disk: d, detached: make(chan struct{})}
}

// detach leaves a dying process with a volume that no later one sees. Raft's
// goroutines cannot be killed, and panic if their writes fail.
func (d *Disk) detach() {
	d.mu.Lock()
	defer d.mu.Unlock()
	close(d.volume.detached)
	d.volume = d.volume.clone()
}

// clone needs the disk's lock.
func (v *volume) clone() *volume {
	kept := &volume{InmemStore: raft.NewInmemStore(), disk: v.disk, term: v.term, lost: v.lost, detached: make(chan struct{})}
	must(kept.InmemStore.StoreLogs(v.entries()))
	for _, key := range []string{"CurrentTerm", "LastVoteTerm"} {
		value, _ := v.GetUint64([]byte(key))
		must(kept.InmemStore.SetUint64([]byte(key), value))
	}
	if candidate, err := v.Get([]byte("LastVoteCand")); err == nil {
		must(kept.InmemStore.Set([]byte("LastVoteCand"), candidate))
	}
	return kept
}

func (v *volume) entries() (entries []*raft.Log) {
	first, last := v.bounds()
	for i := first; i <= last; i++ {
		if entry := new(raft.Log); v.InmemStore.GetLog(i, entry) == nil {
			entries = append(entries, entry)
		}
	}
	return entries
}

// write waits as long as a write takes, and then does it. No detach sees half of one.
func (v *volume) write(log bool, store func() error) error {
	d := v.disk
	d.mu.Lock()
	latency, hung, failing := max(d.latency, time.Until(d.stalled)), d.hung, d.failing || d.full
	if !log {
		latency += d.voteLatency
	}
	d.mu.Unlock()
	if latency > 0 {
		select {
		case <-time.After(latency):
		case <-v.detached:
		}
	}
	d.node.Host.AwaitResume()
	if log && failing {
		return errFull
	}
	if log && hung != nil {
		select {
		case <-hung:
		case <-v.detached:
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return store()
}

func (v *volume) GetLog(index uint64, log *raft.Log) error {
	v.disk.mu.Lock()
	latency := v.disk.readLatency
	spare := v.spare(index)
	v.disk.mu.Unlock()
	time.Sleep(latency)
	if spare != nil {
		*log = *spare
		return nil
	}
	return v.InmemStore.GetLog(index, log)
}

func (v *volume) StoreLog(log *raft.Log) error { return v.StoreLogs([]*raft.Log{log}) }

func (v *volume) StoreLogs(logs []*raft.Log) error {
	return v.write(true, func() error {
		if v.disk.monotonic && !v.continuedBy(logs) {
			return errGap
		}
		v.lost = nil
		return v.InmemStore.StoreLogs(logs)
	})
}

func (v *volume) DeleteRange(first, last uint64) error {
	v.disk.mu.Lock()
	defer v.disk.mu.Unlock()
	// If a truncation worked and the append after it failed, raft would believe in
	// entries that it has deleted, and reject every append until it restarts.
	if v.disk.full {
		return errFull
	}
	low, high := v.bounds()
	if high == 0 {
		return nil // the last index of raft's store would wrap around
	}
	if v.disk.monotonic && low < first && last < high {
		return errGap
	}
	if v.disk.forgiving && first <= low && high <= last {
		v.lost = v.entries()
		if v.disk.spared {
			v.emptied = v.lost
		}
		if time.Since(v.risen) <= v.disk.node.c.opts.RestoreTime { // stock raft's fast path has raised the term during the restore
			defer v.returnLost()
		}
	}
	return v.InmemStore.DeleteRange(first, last)
}

func (v *volume) Set(key, value []byte) error {
	return v.write(false, func() error { return v.InmemStore.Set(key, value) })
}

func (v *volume) SetUint64(key []byte, value uint64) error {
	return v.write(false, func() error {
		if string(key) == "CurrentTerm" {
			if n := v.disk.node; value < v.term && n.Stock {
				n.c.stockTermFalls.Add(1)
			} else if value < v.term {
				n.c.violate("the term of %s went back from %d to %d", n.ID, v.term, value)
			}
			if value > v.term {
				v.returnLost()
				v.risen = time.Now()
			}
			v.term = value
		}
		return v.InmemStore.SetUint64(key, value)
	})
}
