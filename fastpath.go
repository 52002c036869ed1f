package dynatune

import (
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// beatPayload is what a follower needs to rebuild raft's heartbeat: the protocol
// version in one byte, then the leader's encoded address.
func beatPayload(header raft.RPCHeader) []byte {
	if len(header.Addr) >= heartbeat.MaxPayload {
		return nil // such heartbeats go unanswered, so the inner transport is used
	}
	return append([]byte{byte(header.ProtocolVersion)}, header.Addr...)
}

func heartbeatRequest(header raft.RPCHeader, term uint64) *raft.AppendEntriesRequest {
	return &raft.AppendEntriesRequest{RPCHeader: header, Term: term, Leader: header.Addr} //nolint:staticcheck // raft sets it too
}

// onBeat handles a heartbeat from UDP. It runs on the socket's reader, so it
// never waits for the main loop.
func (b *inbox) onBeat(beat heartbeat.Beat) {
	s := b.t.current()
	if s.raft == nil || len(beat.Payload) < 2 || b.t.ctx.Err() != nil {
		return
	}
	if s.mode != ModeOn || beat.Passive {
		b.t.layer.Answer(beat, s.raft.CurrentTerm()) // for measuring only: raft never sees it
		return
	}
	req := heartbeatRequest(raft.RPCHeader{
		ProtocolVersion: raft.ProtocolVersion(beat.Payload[0]), ID: []byte(beat.From), Addr: slices.Clone(beat.Payload[1:]),
	}, beat.Term)
	b.t.layer.Answer(beat, b.deliver(s.raft, req).Term)
}

// serveHeartbeat handles a heartbeat from the inner transport.
func (b *inbox) serveHeartbeat(rpc raft.RPC, req *raft.AppendEntriesRequest) {
	b.t.layer.Heard(string(req.ID), req.Term)
	switch s := b.t.current(); {
	case b.t.ctx.Err() != nil: // as raft, which answers nothing after it has shut down
	case s.raft != nil:
		answer := b.deliver(s.raft, req)
		if answer.Success && s.mode == ModeOn {
			answer.LastLog = packPromise(b.t.layer.Promise(string(req.ID), req.Term))
		}
		b.respond(rpc, raft.RPCResponse{Response: answer})
	case b.fastPath() != nil: // Watch has not been called, so all is as in stock raft
		b.fastPath()(rpc)
	default:
		b.t.spawn(func() { b.respond(rpc, b.call(req)) })
	}
}

// deliver answers a heartbeat at once.
//
// Raft's fast path runs beside its main loop and writes term and state unless it
// finds a follower in the same term (hashicorp/raft#695). So it is used only when
// nothing can change either. Otherwise the main loop gets the heartbeat when it
// is free, and the leader the answer that raft would give, which says no more
// than whether this node has reached a later term.
func (b *inbox) deliver(r *raft.Raft, req *raft.AppendEntriesRequest) *raft.AppendEntriesResponse {
	b.raise(req.Term)
	if resp := b.tryFastPath(r, req); resp != nil {
		return resp
	}
	term := r.CurrentTerm()
	switch {
	case term < req.Term:
		term = req.Term
		b.relay(func() { b.exclusively(func() raft.RPCResponse { return b.call(req) }) })
	case term == req.Term:
		b.relay(func() { b.call(req) })
	}
	return &raft.AppendEntriesResponse{RPCHeader: b.t.header(), Term: term, LastLog: r.LastIndex(), Success: term == req.Term}
}

func (b *inbox) tryFastPath(r *raft.Raft, req *raft.AppendEntriesRequest) *raft.AppendEntriesResponse {
	if !b.tryTurn() {
		return nil
	}
	defer b.endTurn()
	b.mu.Lock()
	fast, newest := b.fast, b.newest
	b.mu.Unlock()
	// Raft's own timer needs no turn, so keep well clear of it. The lease is
	// the least that a reload can make the time-out.
	quiet := time.Since(r.LastContact()) < b.t.cfg.Raft.LeaderLeaseTimeout*3/4
	if fast == nil || !quiet || req.Term < newest || r.State() != raft.Follower || r.CurrentTerm() != req.Term {
		return nil
	}
	answer := make(chan raft.RPCResponse, 1)
	fast(raft.RPC{Command: req, RespChan: answer})
	select {
	case resp := <-answer:
		typed, _ := resp.Response.(*raft.AppendEntriesResponse)
		return typed
	default:
		return nil // raft has shut down
	}
}

// relay runs f, which waits for the main loop, unless an earlier one still does:
// heartbeats must not pile up behind a slow disk.
func (b *inbox) relay(f func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.relaying {
		return
	}
	b.relaying = true
	b.t.spawn(func() {
		f()
		b.mu.Lock()
		defer b.mu.Unlock()
		b.relaying = false
	})
}

// The answer to a heartbeat on the inner transport carries its promise in
// LastLog, which raft reads only after a failed append: 16 bits of tag, then the
// promise and the follower's time-out in 24 bits of milliseconds each.
const (
	promiseTag  = 0xD701
	promiseMask = 1<<24 - 1
)

func packPromise(promise, timeout time.Duration) uint64 {
	ms := func(d time.Duration) uint64 { return uint64(min(d.Milliseconds(), promiseMask)) }
	return promiseTag<<48 | ms(promise)<<24 | ms(timeout)
}

// unpackPromise reports false for the answer of a node that makes no promises.
func unpackPromise(lastLog uint64) (promise, timeout time.Duration, ok bool) {
	ms := func(v uint64) time.Duration { return time.Duration(v&promiseMask) * time.Millisecond }
	return ms(lastLog >> 24), ms(lastLog), lastLog>>48 == promiseTag
}
