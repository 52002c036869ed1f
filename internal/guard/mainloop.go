package guard

import (
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// mainLoop is the way to raft's main loop, which takes one request at a time and
// only when it is otherwise idle. So a request that is taken shows that all before
// it are done, and one that is not can be withdrawn.
type mainLoop struct {
	requests chan raft.RPC // unbuffered
	closed   <-chan struct{}
	// stateLock is held for votes, TimeoutNows and heartbeats of a later term, and by the fast
	// path. It is a channel because its holder waits for raft.
	stateLock chan struct{}
	witness   atomic.Pointer[Witness] // set only in simulations
}

// A Witness is shown what raft is offered on a channel, where nothing can listen in without being noticed.
type Witness interface {
	// Receive returns the request that the main loop is offered in the place of rpc.
	Receive(rpc raft.RPC) raft.RPC
	// Answer is shown each answer that raft has taken from a pipeline.
	Answer(from raft.ServerID, answer raft.AppendFuture)
}

// Patience says when an offer is withdrawn: when any of these receives. The zero value is never.
type Patience struct {
	Limit      <-chan time.Time
	Either, Or <-chan struct{}
}

// Consumer is raft's end.
func (m *mainLoop) Consumer() <-chan raft.RPC { return m.requests }

// offer reports whether raft has taken a request.
func (m *mainLoop) offer(rpc raft.RPC, p Patience) bool {
	if w := m.witness.Load(); w != nil {
		rpc = (*w).Receive(rpc)
	}
	select {
	case m.requests <- rpc: // every append comes here, and this is cheaper than a select that waits
		return true
	default:
	}
	select {
	case m.requests <- rpc:
		return true
	case <-p.Limit:
	case <-p.Either:
	case <-p.Or:
	case <-m.closed:
	}
	return false
}

// handle has raft handle a request. The error is ErrClosed also if the request was withdrawn.
func (m *mainLoop) handle(req raft.WithRPCHeader, p Patience) raft.RPCResponse {
	answer := make(chan raft.RPCResponse, 1)
	if m.offer(raft.RPC{Command: req, RespChan: answer}, p) {
		select {
		case resp := <-answer:
			return resp
		case <-m.closed:
		}
	}
	return raft.RPCResponse{Error: ErrClosed}
}

// AwaitIdle reports whether the loop became idle before patience ran out. Raft refuses
// the request for its version, before it logs or counts anything.
func (m *mainLoop) AwaitIdle(p Patience) bool {
	check := &raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: -1}}
	return m.offer(raft.RPC{Command: check, RespChan: make(chan raft.RPCResponse, 1)}, p)
}

// Idle reports whether the loop is idle just now.
func (m *mainLoop) Idle() bool { return m.AwaitIdle(Patience{Limit: time.After(0)}) }

func (m *mainLoop) respond(rpc raft.RPC, resp raft.RPCResponse) {
	select {
	case rpc.RespChan <- resp:
	case <-m.closed:
	}
}

func (m *mainLoop) tryLockState() bool {
	select {
	case m.stateLock <- struct{}{}:
		return true
	default:
		return false
	}
}

func (m *mainLoop) unlockState() { <-m.stateLock }

// holding runs f under a lock that is a channel, unless the plugin stops first.
func (m *mainLoop) holding(lock chan struct{}, f func()) {
	select {
	case lock <- struct{}{}:
		f()
		<-lock
	case <-m.closed:
	}
}

// exclusively runs f under the state lock.
func (g *Guard) exclusively(f func()) {
	if len(g.stateLock) > 0 {
		wake.Poke(g.Changed) // withdraws an offer to stand
	}
	g.holding(g.stateLock, f)
}

// AwaitStateUnlocked waits until the present holder of the state lock is done.
func (g *Guard) AwaitStateUnlocked() { g.exclusively(func() {}) }
