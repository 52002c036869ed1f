package raftfacts

import (
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// fsmQueue is the size of raft's queue to the state machine.
const fsmQueue = 128

// Engine is the part of [raft.Raft] that is read. Only the last two wait for the main loop.
type Engine interface {
	State() raft.RaftState
	CurrentTerm() uint64
	LeaderWithID() (raft.ServerAddress, raft.ServerID)
	LastContact() time.Time
	LastIndex() uint64
	CommitIndex() uint64
	AppliedIndex() uint64
	GetConfiguration() raft.ConfigurationFuture
	ReloadableConfig() raft.ReloadableConfig
	Stats() map[string]string
	LeadershipTransferToServer(id raft.ServerID, address raft.ServerAddress) raft.Future
	Barrier(timeout time.Duration) raft.Future
}

// Raft reads a running raft.
type Raft struct {
	Engine
	broken func(error)
}

// NewRaft returns a view of r, which calls broken when a fact proves false.
func NewRaft(r Engine, broken func(error)) *Raft { return &Raft{r, broken} }

// Servers returns the latest membership, committed or not.
func (r *Raft) Servers() []raft.Server { return r.GetConfiguration().Configuration().Servers }

func (r *Raft) stat(stats map[string]string, name string) uint64 {
	n, err := strconv.ParseUint(stats[name], 10, 64)
	if err != nil {
		r.broken(fmt.Errorf("its Stats has %q for %s", stats[name], name))
	}
	return n
}

// CheckStats reads all that is ever read from Stats, to find a change before a failover does.
func (r *Raft) CheckStats() {
	r.LastLog()
	r.FSMBusy()
}

// Position is the end of a log.
type Position struct{ Term, Index uint64 }

// LastLog returns the end of what raft has stored. Only Stats gives its term.
func (r *Raft) LastLog() Position {
	stats := r.Stats()
	log := Position{r.stat(stats, "last_log_term"), r.stat(stats, "last_log_index")}
	if snapshot := (Position{r.stat(stats, "last_snapshot_term"), r.stat(stats, "last_snapshot_index")}); snapshot.Index > log.Index {
		return snapshot
	}
	return log
}

// FSMBusy reports whether the main loop may be waiting for the state machine.
func (r *Raft) FSMBusy() bool { return r.Unapplied() >= fsmQueue }

// Unapplied returns how many batches of entries wait for the state machine. AppliedIndex counts them as applied.
func (r *Raft) Unapplied() uint64 {
	pending := r.stat(r.Stats(), "fsm_pending")
	if pending > fsmQueue {
		r.broken(fmt.Errorf("its queue to the state machine holds more than %d", fsmQueue))
	}
	return pending
}

// Transferring reports whether a leader is handing over. Raft shows that only by refusing a call
// that would otherwise change its log, so this reads raft's own flag, as atomically as raft writes it.
func (r *Raft) Transferring() bool {
	if state := reflect.Indirect(reflect.ValueOf(r.Engine)).FieldByName("leaderState"); state.Kind() == reflect.Struct {
		if flag := state.FieldByName("leadershipTransferInProgress"); flag.Kind() == reflect.Int32 {
			return atomic.LoadInt32((*int32)(flag.Addr().UnsafePointer())) != 0
		}
	}
	r.broken(errors.New("it keeps no flag for a transfer"))
	return false
}

// Progress is all that shows of the main loop's work.
type Progress struct{ Stored, Committed, Applied uint64 }

// Progress returns the main loop's progress so far.
func (r *Raft) Progress() Progress { return Progress{r.LastIndex(), r.CommitIndex(), r.AppliedIndex()} }

// Replaying returns how many committed entries the loop is reading. The loop shows
// no progress until it has read the last, however many there are.
func (p Progress) Replaying() uint64 { return p.Committed - min(p.Applied, p.Committed) }

// Follows reports whether raft follows the given leader in the given term.
func (r *Raft) Follows(leader raft.ServerID, term uint64) bool {
	_, id := r.LeaderWithID()
	return id == leader && r.State() == raft.Follower && r.CurrentTerm() == term
}

// IsLoser reports whether raft stood by TimeoutNow and lost. Such a candidate learns of the
// winner without stepping down, and another TimeoutNow does nothing but clear the leader.
func (r *Raft) IsLoser() bool {
	_, leader := r.LeaderWithID()
	return r.State() == raft.Candidate && leader != ""
}

// Hopeless reports whether raft would refuse a vote whatever it thinks of its leader.
func (r *Raft) Hopeless(req *raft.RequestVoteRequest) bool {
	servers := r.Servers()
	_, member := Find(servers, raft.ServerID(req.ID))
	stranger := len(req.ID) > 0 && len(servers) > 0 && !member
	return stranger || req.Term < r.CurrentTerm()
}
