package reads

import (
	"io"

	"github.com/hashicorp/raft"
)

// Track returns fsm with its progress shown to the reader. Raft acts on the optional
// interfaces, so the result has exactly those that fsm has.
func (r *Reader) Track(fsm raft.FSM) raft.FSM {
	p := &r.progress
	p.tracked.Store(true)
	base := tracked{fsm, p}
	batching, batches := fsm.(raft.BatchingFSM)
	store, stores := fsm.(raft.ConfigurationStore)
	switch {
	case batches && stores:
		return struct {
			tracked
			trackedBatches
			trackedConfigurations
		}{base, trackedBatches{batching, p}, trackedConfigurations{store, p}}
	case batches:
		return struct {
			tracked
			trackedBatches
		}{base, trackedBatches{batching, p}}
	case stores:
		return struct {
			tracked
			trackedConfigurations
		}{base, trackedConfigurations{store, p}}
	}
	return base
}

// Applied returns up to which index the state machine is known to have come, and whether it is idle.
// Nothing is known of one that is not tracked, or is being restored.
func (r *Reader) Applied() (index uint64, idle, known bool) {
	p := &r.progress
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.through.Load(), p.begun.Load() == p.ended, p.tracked.Load() && !p.torn.Load()
}

type tracked struct {
	fsm      raft.FSM
	progress *progress
}

// Apply counts a write as visible to reads once the host's has returned.
func (t tracked) Apply(log *raft.Log) any {
	index, term := log.Index, log.Term
	t.progress.beginApply()
	result := t.fsm.Apply(log)
	t.progress.endApply(index, term)
	return result
}

func (t tracked) Snapshot() (raft.FSMSnapshot, error) { return t.fsm.Snapshot() }

func (t tracked) Restore(snapshot io.ReadCloser) error {
	t.progress.beginRestore()
	err := t.fsm.Restore(snapshot)
	t.progress.endRestore(err == nil)
	return err
}

type trackedBatches struct {
	fsm      raft.BatchingFSM
	progress *progress
}

func (t trackedBatches) ApplyBatch(logs []*raft.Log) []any {
	if len(logs) == 0 {
		return t.fsm.ApplyBatch(logs)
	}
	index, term := logs[len(logs)-1].Index, logs[len(logs)-1].Term
	t.progress.beginApply()
	results := t.fsm.ApplyBatch(logs)
	t.progress.endApply(index, term)
	return results
}

type trackedConfigurations struct {
	fsm      raft.ConfigurationStore
	progress *progress
}

func (t trackedConfigurations) StoreConfiguration(index uint64, configuration raft.Configuration) {
	t.progress.beginApply()
	t.fsm.StoreConfiguration(index, configuration)
	t.progress.endApply(index, 0)
}
