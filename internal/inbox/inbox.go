// Package inbox decides what reaches this node's raft, and when. Every request goes
// through it, from either socket.
//
// Invariants:
//   - Log entries keep their order.
//   - No vote is cast while a promise stands in its way.
//   - Raft's heartbeat fast path never runs beside anything that may change raft's
//     term or state (hashicorp/raft#695): each of them holds the state lock.
//   - What raft would reject changes nothing here or in the heartbeat layer.
//
// Pump has a goroutine of its own. OnBeat runs on the socket's reader and never
// waits for raft. Any goroutine may call the rest.
package inbox

import (
	"bytes"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/work"
)

// Layer is the follower's side of [heartbeat.Node].
type Layer interface {
	Heard(leader string, term uint64)
	Answer(b heartbeat.Beat, term uint64)
	Promise(leader string, term uint64) (promise, timeout time.Duration)
	AwaitVote(ctx context.Context, v heartbeat.Vote) (lost bool, done func(term uint64), err error)
	Suspicion() heartbeat.Suspicion
}

// Config is what an Inbox needs.
type Config struct {
	// Header names this node in its answers.
	Header raft.RPCHeader
	// AddressedHeader returns the same with this node's address. It runs the host's code.
	AddressedHeader func() raft.RPCHeader
	// Timeout and Lease are raft's HeartbeatTimeout and LeaderLeaseTimeout at start.
	Timeout, Lease time.Duration
	// Succession lets a voter that has lost its leader vote before raft has lost the leader too.
	Succession bool

	Layer Layer
	Loop  *raftfacts.MainLoop
	Work  *work.Group
	// On reports whether the plugin is switched on. Changed is called when an offer
	// to stand should be withdrawn, or a ballot has ended.
	On      func() bool
	Changed func()
	// Parcel returns the answer to a message from a peer's plugin. It does not block.
	Parcel func(from string, content []byte) []byte
	// Question reports whether it takes such a message, and then replies now or later. It does not block.
	Question func(from string, content []byte, reply func([]byte)) bool
}

// An Inbox is the way into one raft.
type Inbox struct {
	cfg  Config
	raft atomic.Pointer[raftfacts.Raft] // nil until Attach
	// stateLock is held by whatever may change raft's term or state, and by the fast
	// path. The lock is a channel because its holder waits for raft.
	stateLock chan struct{}

	intake   intake
	beats    beats
	ballots  ballots
	arrivals arrivals
}

// New returns an inbox that passes everything on, until it is attached.
func New(cfg Config) *Inbox {
	return &Inbox{cfg: cfg, stateLock: make(chan struct{}, 1), intake: intake{idle: cfg.Loop.Idle}}
}

// Attach gives the inbox the raft that consumes it.
func (b *Inbox) Attach(r *raftfacts.Raft) { b.raft.Store(r) }

func (b *Inbox) self() raft.ServerID { return raft.ServerID(b.cfg.Header.ID) }

func (b *Inbox) term() uint64 {
	if r := b.raft.Load(); r != nil {
		return r.CurrentTerm()
	}
	return 0
}

// Pump routes requests until there are no more, or the plugin stops.
func (b *Inbox) Pump(rpcs <-chan raft.RPC) {
	for {
		select {
		case rpc, ok := <-rpcs:
			if !ok {
				return
			}
			b.Route(rpc)
		case <-b.cfg.Work.Done():
			return
		}
	}
}

// Route passes on a request from the inner transport. Only Pump may route requests other
// than heartbeats. Whatever may be held gets a goroutine of its own.
func (b *Inbox) Route(rpc raft.RPC) {
	if from, content, ok := raftfacts.OpenParcel(rpc); ok {
		b.routeParcel(rpc, from, content)
		return
	}
	if req, ok := rpc.Command.(raft.WithRPCHeader); ok && !raftfacts.Speaks(b.cfg.Header.ProtocolVersion, req.GetRPCHeader().ProtocolVersion) {
		rpc.Respond(nil, raft.ErrUnsupportedProtocol)
		return
	}
	if b.bounce(rpc) {
		return
	}
	switch req := rpc.Command.(type) {
	case *raft.AppendEntriesRequest:
		b.routeAppend(rpc, req)
	case *raft.InstallSnapshotRequest:
		b.routeSnapshot(rpc, req)
	case *raft.RequestPreVoteRequest:
		if b.leaderIsSilent() {
			b.arrivals.supersede(req.Term)
		}
		// While this pre-vote waits for the main loop, a later request may have to free the loop.
		b.cfg.Work.Go(func() {
			b.awaitLeader()
			b.forgetLostLeader()
			b.cfg.Loop.Pass(rpc)
		})
	case *raft.RequestVoteRequest:
		b.routeVote(rpc, req)
	case *raft.TimeoutNowRequest:
		b.routeTransfer(rpc, req)
	default:
		b.cfg.Loop.Pass(rpc)
	}
}

var errOwnRequest = errors.New("dynatune: the address of a member leads back to this server")

// bounce answers a request of this node's own, which has come back because the node now has
// another member's address. Raft would step down at its own append, and roll back to its own
// snapshot. Where it can, the answer names this node, so the caller looks for the member elsewhere.
func (b *Inbox) bounce(rpc raft.RPC) bool {
	req, ok := rpc.Command.(raft.WithRPCHeader)
	if !ok || !bytes.Equal(req.GetRPCHeader().ID, b.cfg.Header.ID) || !b.cfg.On() {
		return false
	}
	switch req.(type) {
	case *raft.AppendEntriesRequest:
		rpc.Respond(&raft.AppendEntriesResponse{RPCHeader: b.cfg.Header}, nil)
	case *raft.RequestPreVoteRequest:
		rpc.Respond(&raft.RequestPreVoteResponse{RPCHeader: b.cfg.Header}, nil)
	case *raft.RequestVoteRequest:
		rpc.Respond(&raft.RequestVoteResponse{RPCHeader: b.cfg.Header}, nil)
	default:
		b.turnAway(rpc, raft.RPCResponse{Error: errOwnRequest})
	}
	return true
}

func (b *Inbox) routeAppend(rpc raft.RPC, req *raft.AppendEntriesRequest) {
	rpc.Command = raftfacts.WithCommitWithin(req)
	switch {
	case raftfacts.IsWarmUp(req):
		rpc.Respond(&raft.AppendEntriesResponse{}, nil)
	case raftfacts.IsHeartbeat(req):
		b.serveHeartbeat(rpc, req)
	case len(req.Entries) == 0:
		b.heard(req.ID, req.Term)
		b.cfg.Loop.Pass(rpc)
	default:
		b.heard(req.ID, req.Term)
		if !b.extend(rpc, extensionOf(req, b.self())) {
			rpc.Respond(&raft.AppendEntriesResponse{}, errAfterFarewell)
		}
	}
}

func (b *Inbox) routeSnapshot(rpc raft.RPC, req *raft.InstallSnapshotRequest) {
	if term := b.term(); req.Term < term && b.cfg.On() {
		b.turnAway(rpc, raft.RPCResponse{Response: &raft.InstallSnapshotResponse{Term: term}})
		return
	}
	if req.SnapshotVersion >= raft.SnapshotVersionMin && req.SnapshotVersion <= raft.SnapshotVersionMax {
		b.heard(req.ID, req.Term)
		if b.cfg.On() {
			rpc = b.receive(rpc, req.Term)
		}
		if b.extend(rpc, extension{term: req.Term, bars: raftfacts.Bars(req.Configuration, b.self())}) {
			return
		}
	}
	b.cfg.Loop.Pass(rpc) // only raft drains the stream
}

// extend passes on a request that adds to the log, unless the intake refuses it.
func (b *Inbox) extend(rpc raft.RPC, e extension) bool {
	if !b.intake.admit(e, time.Now()) {
		return false
	}
	defer b.intake.taken()
	if e.bars {
		b.awaitStateUnlocked() // an offer to stand may have been made without knowing of this configuration
	}
	b.cfg.Loop.Pass(rpc)
	return true
}

// heard notes a leader's request before raft sees it.
func (b *Inbox) heard(leader []byte, term uint64) {
	b.noteLeader(leader, term)
	b.beats.raise(term)
	if r := b.raft.Load(); r != nil && term > r.CurrentTerm() {
		b.awaitStateUnlocked() // a fast-path call or an offer may have begun in the old term
	}
}

// Seal refuses for a while the entries that their leader's farewell has overtaken.
func (b *Inbox) Seal(term uint64) { b.intake.seal(term, time.Now().Add(b.cfg.Timeout)) }

// Settle forgets the entries that raft has stored or failed to store. It comes before LogEnd and Voter.
func (b *Inbox) Settle() { b.intake.prune() }

// LogEnd returns the position by which raft will judge a candidate, once it has
// stored what it was given.
func (b *Inbox) LogEnd() raftfacts.Position {
	pending, r := b.intake.pending(), b.raft.Load()
	return pending.after(r.LastLog(), r.CurrentTerm())
}

// Voter reports whether this node is a voter, and still will be once raft has stored
// what it was given.
func (b *Inbox) Voter() bool {
	pending := b.intake.pending() // first: what has left the backlog is in the configuration
	return !pending.bars() && raftfacts.HasVote(b.raft.Load().Servers(), b.self())
}

// exclusively has raft handle a request under the state lock.
func (b *Inbox) exclusively(req raft.WithRPCHeader) raft.RPCResponse {
	if !b.lockState() {
		return raft.RPCResponse{Error: raftfacts.ErrClosed}
	}
	defer b.unlockState()
	return b.cfg.Loop.Call(req, raftfacts.Patience{})
}

// awaitStateUnlocked waits until the present holder of the state lock is done.
func (b *Inbox) awaitStateUnlocked() {
	if b.lockState() {
		b.unlockState()
	}
}

// lockState fails only if the plugin stops.
func (b *Inbox) lockState() bool {
	if b.tryLockState() {
		return true
	}
	b.cfg.Changed() // withdraws an offer to stand
	select {
	case b.stateLock <- struct{}{}:
		return true
	case <-b.cfg.Work.Done():
		return false
	}
}

func (b *Inbox) tryLockState() bool {
	select {
	case b.stateLock <- struct{}{}:
		return true
	default:
		return false
	}
}

func (b *Inbox) unlockState() { <-b.stateLock }

func (b *Inbox) respond(rpc raft.RPC, resp raft.RPCResponse) {
	select {
	case rpc.RespChan <- resp:
	case <-b.cfg.Work.Done():
	}
}
