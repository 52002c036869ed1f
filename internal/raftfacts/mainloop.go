package raftfacts

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// ErrClosed is the answer to a request that was under way when the plugin stopped.
var ErrClosed = fmt.Errorf("dynatune: %w", raft.ErrTransportShutdown)

// MainLoop is the way to raft's main loop, which takes one request at a time and
// only when it is otherwise idle. So a request that is taken shows that all before
// it are done, and one that is not can be withdrawn.
type MainLoop struct {
	requests  chan raft.RPC // unbuffered
	closed    <-chan struct{}
	broken    func(error)
	lastCheck atomic.Pointer[chan raft.RPCResponse] // the answer to the last idle check

	// Witness is set only in simulations.
	Witness atomic.Pointer[Witness]
}

// A Witness is shown what raft is offered on a channel, where nothing can listen in without being noticed.
type Witness interface {
	// Receive returns the request that the main loop is offered in the place of rpc.
	Receive(rpc raft.RPC) raft.RPC
	// Answer is shown each answer that raft has taken from a pipeline.
	Answer(from raft.ServerID, answer raft.AppendFuture)
}

func (m *MainLoop) witnessed(rpc raft.RPC) raft.RPC {
	if w := m.Witness.Load(); w != nil {
		return (*w).Receive(rpc)
	}
	return rpc
}

// NewMainLoop returns a MainLoop whose calls end once the channel closed is closed.
func NewMainLoop(closed <-chan struct{}, broken func(error)) *MainLoop {
	return &MainLoop{requests: make(chan raft.RPC), closed: closed, broken: broken}
}

// Consumer is raft's end.
func (m *MainLoop) Consumer() <-chan raft.RPC { return m.requests }

// Pass hands over a request whose answer goes elsewhere, and reports whether raft took it.
func (m *MainLoop) Pass(rpc raft.RPC) bool {
	rpc = m.witnessed(rpc)
	select {
	case m.requests <- rpc: // every append comes here, and this is cheaper than a select that waits
		return true
	default:
		return m.offer(rpc, Patience{})
	}
}

// Patience says when an offer is withdrawn. The zero value is never.
type Patience struct {
	Limit <-chan time.Time
	// An offer is withdrawn when either of these receives.
	Either, Or <-chan struct{}
}

func (m *MainLoop) offer(rpc raft.RPC, p Patience) bool {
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

// Call has raft handle a request. The error is ErrClosed also if the request was withdrawn.
func (m *MainLoop) Call(req raft.WithRPCHeader, p Patience) raft.RPCResponse {
	answer := make(chan raft.RPCResponse, 1)
	if m.offer(m.witnessed(raft.RPC{Command: req, RespChan: answer}), p) {
		select {
		case resp := <-answer:
			return resp
		case <-m.closed:
		}
	}
	return raft.RPCResponse{Error: ErrClosed}
}

// idleCheck returns a request that shows, by being taken, that the main loop is idle.
// Raft refuses the request for its version, before logging or counting anything.
func idleCheck() (raft.RPC, chan raft.RPCResponse) {
	answer := make(chan raft.RPCResponse, 1)
	return raft.RPC{Command: &raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: -1}}, RespChan: answer}, answer
}

// taken notes that raft took an idle check, and verifies raft's answer to the previous one.
func (m *MainLoop) taken(answer chan raft.RPCResponse) {
	if before := m.lastCheck.Swap(&answer); before != nil {
		select {
		case resp := <-*before:
			if !errors.Is(resp.Error, raft.ErrUnsupportedProtocol) {
				m.broken(errors.New("it does not refuse a request of an unknown protocol version"))
			}
		default:
		}
	}
}

// Idle reports whether the loop is idle just now.
func (m *MainLoop) Idle() bool {
	rpc, answer := idleCheck()
	select {
	case m.requests <- rpc:
		m.taken(answer)
		return true
	default:
		return false
	}
}

// AwaitIdle reports whether the loop became idle before patience ran out.
func (m *MainLoop) AwaitIdle(p Patience) bool {
	rpc, answer := idleCheck()
	if !m.offer(rpc, p) {
		return false
	}
	m.taken(answer)
	return true
}
