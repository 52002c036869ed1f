package dynatune

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// The inbox is the way into raft for every request, from either socket.
type inbox struct {
	t        *Transport
	mainLoop chan raft.RPC // unbuffered, so that an offer can be withdrawn
	// turn is held by whatever may change raft's term or state, and by the
	// fast path, which must not run beside any of that. It is a channel because
	// its holder waits for raft.
	turn chan struct{}

	intake intake

	mu         sync.Mutex
	fast       func(raft.RPC)
	newest     uint64                     // the highest leader's term let through
	ballots    int                        // vote requests and TimeoutNows held or being handled
	transfer   bool                       // the last TimeoutNow was a leader's, not this node's own
	relaying   bool                       // a heartbeat is waiting for the main loop
	next       *raft.AppendEntriesRequest // and one of a later term behind it
	innerHeard time.Time                  // when a leader's request last came over the inner transport
}

func newInbox(t *Transport) *inbox {
	mainLoop := make(chan raft.RPC)
	return &inbox{t: t, mainLoop: mainLoop, turn: make(chan struct{}, 1), intake: intake{mainLoop: mainLoop}}
}

// mainLoopProbe returns a request that raft turns away for its version, before it
// logs or counts anything.
func mainLoopProbe() raft.RPC {
	probe := &raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: -1}}
	return raft.RPC{Command: probe, RespChan: make(chan raft.RPCResponse, 1)}
}

func (b *inbox) setFastPath(handler func(raft.RPC)) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.fast = handler
}

func (b *inbox) fastPath() func(raft.RPC) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.fast
}

// electing reports whether somebody else's election has reached this node.
func (b *inbox) electing() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.ballots > 0
}

func (b *inbox) transferring() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.transfer
}

func (b *inbox) setTransfer(transfer bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.transfer = transfer
}

// ownTimeoutNow returns a TimeoutNow for this node's own raft. The votes that
// follow it are no transfer's.
func (b *inbox) ownTimeoutNow() *raft.TimeoutNowRequest {
	b.setTransfer(false)
	return &raft.TimeoutNowRequest{RPCHeader: b.t.header()}
}

func (b *inbox) pump() {
	rpcs := b.t.inner.Consumer()
	for {
		select {
		case rpc, ok := <-rpcs:
			if !ok {
				return
			}
			b.route(rpc)
		case <-b.t.ctx.Done():
			return
		}
	}
}

// speaks is raft's test of a request's version.
func (b *inbox) speaks(v raft.ProtocolVersion) bool {
	return v >= max(raft.ProtocolVersionMin, b.t.cfg.Raft.ProtocolVersion-1) && v <= raft.ProtocolVersionMax
}

// route passes on a request from the inner transport. Log entries keep their
// order; whatever may be held gets a goroutine of its own.
func (b *inbox) route(rpc raft.RPC) {
	if req, ok := rpc.Command.(raft.WithRPCHeader); ok && !b.speaks(req.GetRPCHeader().ProtocolVersion) {
		rpc.Respond(nil, raft.ErrUnsupportedProtocol)
		return
	}
	switch req := rpc.Command.(type) {
	case *raft.AppendEntriesRequest:
		if req.Term == 0 {
			rpc.Respond(&raft.AppendEntriesResponse{}, nil) // a warmer's probe
			return
		}
		if isHeartbeat(req) {
			b.serveHeartbeat(rpc, req)
			return
		}
		b.heard(req.ID, req.Term)
		if len(req.Entries) > 0 {
			e := extensionOf(req, b.t.cfg.Raft.LocalID)
			if !b.admit(e) {
				rpc.Respond(&raft.AppendEntriesResponse{}, errAfterFarewell)
				return
			}
			defer b.intake.taken()
		}
	case *raft.InstallSnapshotRequest:
		if req.SnapshotVersion < raft.SnapshotVersionMin || req.SnapshotVersion > raft.SnapshotVersionMax {
			break
		}
		b.heard(req.ID, req.Term)
		if b.admit(extension{term: req.Term, bars: bars(req.Configuration, b.t.cfg.Raft.LocalID)}) {
			defer b.intake.taken()
		}
	case *raft.RequestPreVoteRequest:
		b.forgetLostLeader()
	case *raft.RequestVoteRequest:
		if b.hopeless(req) {
			rpc.Respond(b.refusal(), nil)
			return
		}
		b.ballot(rpc, func() raft.RPCResponse { return b.vote(req) })
		return
	case *raft.TimeoutNowRequest:
		b.ballot(rpc, func() raft.RPCResponse {
			return b.exclusively(func() raft.RPCResponse {
				b.setTransfer(true)
				return b.call(req)
			})
		})
		return
	}
	select {
	case b.mainLoop <- rpc:
	case <-b.t.ctx.Done():
	}
}

// admit is the intake's, and waits out an offer to stand that e would forbid.
func (b *inbox) admit(e extension) bool {
	if !b.intake.admit(e) {
		return false
	}
	if e.bars {
		b.exclusively(func() raft.RPCResponse { return raft.RPCResponse{} })
	}
	return true
}

// hopeless reports whether raft would refuse the vote whatever it thinks of its leader.
func (b *inbox) hopeless(req *raft.RequestVoteRequest) bool {
	s := b.t.current()
	if s.mode != ModeOn {
		return false
	}
	servers := s.raft.GetConfiguration().Configuration().Servers
	member := slices.ContainsFunc(servers, func(server raft.Server) bool { return string(server.ID) == string(req.ID) })
	return req.Term < s.raft.CurrentTerm() || len(req.ID) > 0 && len(servers) > 0 && !member
}

func (b *inbox) refusal() *raft.RequestVoteResponse {
	return &raft.RequestVoteResponse{RPCHeader: b.t.header(), Term: b.t.term()}
}

// forgetLostLeader frees a candidate that stood by TimeoutNow and lost. Raft lets
// it learn of the winner without stepping down, and if the winner then fails it
// refuses every pre-vote for ever. To a candidate, another TimeoutNow does nothing
// but clear the leader.
func (b *inbox) forgetLostLeader() {
	r := b.t.current().raft
	if r == nil || r.State() != raft.Candidate {
		return
	}
	if _, leader := r.LeaderWithID(); leader != "" && time.Since(r.LastContact()) > b.t.cfg.Raft.HeartbeatTimeout {
		b.exclusively(func() raft.RPCResponse {
			if r.State() != raft.Candidate {
				return raft.RPCResponse{}
			}
			return b.call(b.ownTimeoutNow())
		})
	}
}

// heard notes a leader's request before raft sees it.
func (b *inbox) heard(leader []byte, term uint64) {
	b.noteLeader(leader, term)
	b.raise(term)
	if r := b.t.current().raft; r != nil && term > r.CurrentTerm() {
		// Wait out a fast-path call or an offer that began in the old term.
		b.exclusively(func() raft.RPCResponse { return raft.RPCResponse{} })
	}
}

func (b *inbox) noteLeader(leader []byte, term uint64) {
	b.t.layer.Heard(string(leader), term)
	if term >= b.t.term() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.innerHeard = time.Now()
	}
}

// raise shuts the fast path to terms below the given one.
func (b *inbox) raise(term uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.newest = max(b.newest, term)
}

func (b *inbox) ballot(rpc raft.RPC, handle func() raft.RPCResponse) {
	count := func(n int) {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.ballots += n
	}
	count(1)
	b.t.spawn(func() {
		resp := handle()
		count(-1)
		wake.Poke(b.t.changed)
		b.respond(rpc, resp)
	})
}

// vote holds a vote request for as long as this node is bound to its leader.
func (b *inbox) vote(req *raft.RequestVoteRequest) raft.RPCResponse {
	t := b.t
	// Twice the time-out outlasts any promise that is not renewed.
	ctx, cancel := context.WithTimeout(t.ctx, 2*t.cfg.Raft.HeartbeatTimeout)
	defer cancel()
	lost, done, err := t.layer.AwaitVote(ctx, heartbeat.Vote{Candidate: string(req.ID), Term: req.Term, Transfer: req.LeadershipTransfer})
	if err != nil {
		return raft.RPCResponse{Response: b.refusal()}
	}
	// Raft refuses a vote while it knows a leader, unless this flag is set.
	if lost && !t.cfg.DisableSuccession {
		flagged := *req
		flagged.LeadershipTransfer = true
		req = &flagged
	}
	resp := b.exclusively(func() raft.RPCResponse { return b.call(req) })
	term := t.term()
	if answer, ok := resp.Response.(*raft.RequestVoteResponse); ok {
		term = max(term, answer.Term)
	}
	done(term)
	return resp
}

func (t *Transport) term() uint64 {
	if r := t.current().raft; r != nil {
		return r.CurrentTerm()
	}
	return 0
}

// exclusively runs f while it holds the turn.
func (b *inbox) exclusively(f func() raft.RPCResponse) raft.RPCResponse {
	if !b.tryTurn() {
		wake.Poke(b.t.changed) // withdraws an offer to stand
		select {
		case b.turn <- struct{}{}:
		case <-b.t.ctx.Done():
			return raft.RPCResponse{Error: errClosed}
		}
	}
	defer b.endTurn()
	return f()
}

func (b *inbox) tryTurn() bool {
	select {
	case b.turn <- struct{}{}:
		return true
	default:
		return false
	}
}

func (b *inbox) endTurn() { <-b.turn }

// call has raft's main loop handle a request.
func (b *inbox) call(req raft.WithRPCHeader) raft.RPCResponse {
	answer := make(chan raft.RPCResponse, 1)
	select {
	case b.mainLoop <- raft.RPC{Command: req, RespChan: answer}:
		return b.await(answer)
	case <-b.t.ctx.Done():
		return raft.RPCResponse{Error: errClosed}
	}
}

func (b *inbox) await(answer <-chan raft.RPCResponse) raft.RPCResponse {
	select {
	case resp := <-answer:
		return resp
	case <-b.t.ctx.Done():
		return raft.RPCResponse{Error: errClosed}
	}
}

func (b *inbox) respond(rpc raft.RPC, resp raft.RPCResponse) {
	select {
	case rpc.RespChan <- resp:
	case <-b.t.ctx.Done():
	}
}
