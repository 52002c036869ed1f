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

func (b *inbox) acceptsBeat(payload []byte) bool {
	return len(payload) == 0 || b.speaks(raft.ProtocolVersion(payload[0]))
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
	// Hosts take raft's LastContact for the age of their data, and datagrams carry none.
	if term := s.raft.CurrentTerm(); term == beat.Term && !b.innerWorks(beat) {
		b.t.layer.Answer(beat, term)
		return
	}
	req := heartbeatRequest(raft.RPCHeader{
		ProtocolVersion: raft.ProtocolVersion(beat.Payload[0]), ID: []byte(beat.From), Addr: slices.Clone(beat.Payload[1:]),
	}, beat.Term)
	b.t.layer.Answer(beat, b.deliver(s.raft, req).Term)
}

// innerWorks reports whether the leader has been heard on the inner transport as
// lately as the leader itself demands. Its loss is that of both directions.
func (b *inbox) innerWorks(beat heartbeat.Beat) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return time.Since(b.innerHeard) < trust(b.t.cfg.Raft.LeaderLeaseTimeout, beat.RTT, 2*beat.Loss)
}

// loyalty returns for how long raft by itself will refuse to vote against leader.
func loyalty(r *raft.Raft, req *raft.AppendEntriesRequest) (left, timeout time.Duration) {
	timeout = r.ReloadableConfig().HeartbeatTimeout
	if _, leader := r.LeaderWithID(); string(leader) != string(req.ID) || r.State() != raft.Follower || r.CurrentTerm() != req.Term {
		return 0, timeout
	}
	return max(timeout-time.Since(r.LastContact()), 0), timeout
}

// serveHeartbeat handles a heartbeat from the inner transport.
func (b *inbox) serveHeartbeat(rpc raft.RPC, req *raft.AppendEntriesRequest) {
	b.noteLeader(req.ID, req.Term)
	switch s := b.t.current(); {
	case b.t.ctx.Err() != nil: // as raft, which answers nothing after it has shut down
	case s.raft != nil:
		answer := b.deliver(s.raft, req)
		if answer.Success && s.mode == ModeOn {
			answer.LastLog = packPromise(b.t.layer.Promise(string(req.ID), req.Term))
		} else if answer.Success {
			answer.LastLog = packPromise(loyalty(s.raft, req))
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
	if resp := b.tryFastPath(r, req); resp != nil {
		return resp
	}
	term := r.CurrentTerm()
	if term <= req.Term {
		term = req.Term
		b.relay(r, req)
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

// relay gives the main loop a heartbeat when it is free. They must not pile up
// behind a slow disk, so only the latest term's waits beside the one on offer.
func (b *inbox) relay(r *raft.Raft, req *raft.AppendEntriesRequest) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if req.Term > b.newest {
		b.newest, b.next = req.Term, req
	}
	if b.relaying {
		return
	}
	b.relaying, b.next = true, nil
	b.t.spawn(func() {
		for req != nil {
			if req.Term > r.CurrentTerm() {
				b.exclusively(func() raft.RPCResponse { return b.call(req) })
			} else {
				b.call(req)
			}
			b.mu.Lock()
			req, b.relaying, b.next = b.next, b.next != nil, nil
			b.mu.Unlock()
		}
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
