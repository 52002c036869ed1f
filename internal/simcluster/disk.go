package simcluster

import (
	"errors"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// A Disk is a log store and stable store that can be slow, hang or fail. It
// freezes with its host.
type Disk struct {
	*raft.InmemStore
	node *Node

	mu      sync.Mutex
	latency time.Duration
	hung    chan struct{} // non-nil while log writes hang
	failing bool
	term    uint64
}

func newDisk(n *Node) *Disk { return &Disk{InmemStore: raft.NewInmemStore(), node: n} }

// SetLatency makes every write take the given time.
func (d *Disk) SetLatency(latency time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.latency = latency
}

// Hang makes log writes block until Repair.
func (d *Disk) Hang() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.hung == nil {
		d.hung = make(chan struct{})
	}
}

// Fail makes log writes fail until Repair.
func (d *Disk) Fail() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failing = true
}

// Repair undoes SetLatency, Hang and Fail.
func (d *Disk) Repair() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.hung != nil {
		close(d.hung)
	}
	d.latency, d.hung, d.failing = 0, nil, false
}

func (d *Disk) write() (hung <-chan struct{}, failing bool) {
	d.mu.Lock()
	latency, hung, failing := d.latency, d.hung, d.failing
	d.mu.Unlock()
	time.Sleep(latency)
	d.node.Host.AwaitResume()
	return hung, failing
}

// StoreLog implements [raft.LogStore].
func (d *Disk) StoreLog(log *raft.Log) error { return d.StoreLogs([]*raft.Log{log}) }

// StoreLogs implements [raft.LogStore].
func (d *Disk) StoreLogs(logs []*raft.Log) error {
	hung, failing := d.write()
	if failing {
		return errors.New("disk full")
	}
	if hung != nil {
		<-hung
	}
	return d.InmemStore.StoreLogs(logs)
}

// Set implements [raft.StableStore].
func (d *Disk) Set(key, value []byte) error {
	d.write()
	return d.InmemStore.Set(key, value)
}

// SetUint64 implements [raft.StableStore].
func (d *Disk) SetUint64(key []byte, value uint64) error {
	d.write()
	if string(key) == "CurrentTerm" {
		d.mu.Lock()
		before := d.term
		d.term = value
		d.mu.Unlock()
		if value < before && d.node.Stock {
			d.node.c.stockTermFalls.Add(1)
		} else if value < before {
			d.node.c.violate("the term of %s went back from %d to %d", d.node.ID, before, value)
		}
	}
	return d.InmemStore.SetUint64(key, value)
}
