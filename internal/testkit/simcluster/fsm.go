package simcluster

import (
	"cmp"
	"encoding/gob"
	"errors"
	"io"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

var errRestore = errors.New("simcluster: the restore failed halfway")

// FSM is a key-value map that remembers what it applied. A command is "key=value".
type FSM struct {
	mu    sync.Mutex
	state fsmState
	// RestoreTime is how long a Restore takes. Set it before causing one.
	RestoreTime  time.Duration
	hang         atomic.Int64
	snapshotTime atomic.Int64
	applyTime    atomic.Int64
	badRestores  int
	damaged      time.Time
	padding      int // of each snapshot, in bytes
	applied      func(term uint64)
}

type snapshot struct {
	state   fsmState
	padding int
}

type fsmState struct {
	Values  map[string]string
	History map[uint64]string
	Term    uint64
}

func newFSM() *FSM {
	return &FSM{state: fsmState{Values: map[string]string{}, History: map[uint64]string{}}}
}

// Get returns a key's value, and the term of the last command applied.
func (f *FSM) Get(key string) (value string, term uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.state.Values[key], f.state.Term
}

// History returns the commands applied, by index.
func (f *FSM) History() map[uint64]string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return maps.Clone(f.state.History)
}

// Hang makes the next Apply take the given time.
func (f *FSM) Hang(d time.Duration) { f.hang.Store(int64(d)) }

// HangSnapshot makes the next Snapshot take the given time.
func (f *FSM) HangSnapshot(d time.Duration) { f.snapshotTime.Store(int64(d)) }

// SetApplyTime makes every Apply take the given time, until the node restarts.
func (f *FSM) SetApplyTime(d time.Duration) { f.applyTime.Store(int64(d)) }

// FailRestores makes the next n calls of Restore drop the state, and then fail.
func (f *FSM) FailRestores(n int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.badRestores = n
}

// DamagedSince returns when a Restore dropped the state, or zero if the state is whole.
func (f *FSM) DamagedSince() time.Time {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.damaged
}

// Apply implements [raft.FSM].
func (f *FSM) Apply(log *raft.Log) any {
	time.Sleep(time.Duration(f.hang.Swap(0) + f.applyTime.Load()))
	if f.applied != nil {
		defer f.applied(log.Term)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	key, value, _ := strings.Cut(string(log.Data), "=")
	f.state.Values[key], f.state.History[log.Index], f.state.Term = value, string(log.Data), log.Term
	return nil
}

// batchingFSM is a [raft.BatchingFSM], which raft also hands changes of membership.
type batchingFSM struct{ *FSM }

func (b batchingFSM) ApplyBatch(logs []*raft.Log) []any {
	for _, log := range logs {
		if log.Type == raft.LogCommand {
			b.Apply(log)
		}
	}
	return make([]any, len(logs))
}

// Snapshot implements [raft.FSM].
func (f *FSM) Snapshot() (raft.FSMSnapshot, error) {
	time.Sleep(time.Duration(f.snapshotTime.Swap(0)))
	f.mu.Lock()
	defer f.mu.Unlock()
	return snapshot{fsmState{maps.Clone(f.state.Values), maps.Clone(f.state.History), f.state.Term}, f.padding}, nil
}

// Restore implements [raft.FSM].
func (f *FSM) Restore(r io.ReadCloser) error {
	f.mu.Lock() // orders this after a test that has set the time, and then called FailRestores
	takes := f.RestoreTime
	f.mu.Unlock()
	time.Sleep(takes)
	state := newFSM().state
	if err := gob.NewDecoder(r).Decode(&state); err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.badRestores > 0 {
		f.badRestores--
		f.state, f.damaged = newFSM().state, cmp.Or(f.damaged, time.Now())
		return errRestore
	}
	f.state, f.damaged = state, time.Time{}
	return nil
}

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	if err := gob.NewEncoder(sink).Encode(s.state); err != nil {
		return err
	}
	if _, err := sink.Write(make([]byte, s.padding)); err != nil {
		return err
	}
	return sink.Close()
}

func (snapshot) Release() {}
