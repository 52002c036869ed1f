package inbox

import (
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/timeouts"
)

const (
	// A follower measures the loss of one direction, and the leader that of both.
	lossDirections = 2
	// The fast path is used only within this share of raft's lease after the last contact.
	// Raft's own timer may change the state, and takes no state lock, so the fast path keeps
	// well clear of that timer. The lease is the least that a reload can make the time-out.
	fastPathLeasePercent = 75
)

// beats is what the inbox knows of heartbeats.
type beats struct {
	mu         sync.Mutex
	fast       func(raft.RPC)
	newest     uint64                     // the highest leader's term let through
	relaying   bool                       // a heartbeat is waiting for the main loop
	next       *raft.AppendEntriesRequest // and one of a later term behind it
	innerHeard time.Time                  // when a leader's request last came over the inner transport
}

// raise shuts the fast path to terms below the given one.
func (s *beats) raise(term uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.newest = max(s.newest, term)
}

// fastPath returns raft's handler, unless a later term is on its way to raft.
func (s *beats) fastPath(term uint64) func(raft.RPC) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if term < s.newest {
		return nil
	}
	return s.fast
}

// queue reports whether the caller must relay req, and then whatever pop returns.
// Heartbeats must not pile up behind a slow disk, so only a later term's waits.
func (s *beats) queue(req *raft.AppendEntriesRequest) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.relaying && req.Term > s.newest {
		s.next = req
	}
	first := !s.relaying
	s.newest, s.relaying = max(s.newest, req.Term), true
	return first
}

func (s *beats) pop() (req *raft.AppendEntriesRequest) {
	s.mu.Lock()
	defer s.mu.Unlock()
	req, s.relaying, s.next = s.next, s.next != nil, nil
	return req
}

// SetFastPath sets raft's handler for heartbeats.
func (b *Inbox) SetFastPath(handler func(raft.RPC)) {
	b.beats.mu.Lock()
	defer b.beats.mu.Unlock()
	b.beats.fast = handler
}

// Consumed reports whether a raft has set its handler for heartbeats.
func (b *Inbox) Consumed() bool { return b.beats.fastPath(^uint64(0)) != nil }

func (b *Inbox) noteLeader(leader []byte, term uint64) {
	b.cfg.Layer.Heard(string(leader), term)
	b.arrivals.supersede(term)
	if term >= b.term() {
		b.beats.mu.Lock()
		defer b.beats.mu.Unlock()
		b.beats.innerHeard = time.Now()
	}
}

// leaderIsSilent reports whether raft would have given up on its leader, if its main loop were free.
func (b *Inbox) leaderIsSilent() bool {
	b.beats.mu.Lock()
	defer b.beats.mu.Unlock()
	return time.Since(b.beats.innerHeard) > b.cfg.Timeout
}

// innerWorks reports whether the leader has been heard on the inner transport as
// lately as the leader itself demands.
func (b *Inbox) innerWorks(beat heartbeat.Beat) bool {
	b.beats.mu.Lock()
	defer b.beats.mu.Unlock()
	return time.Since(b.beats.innerHeard) < timeouts.Trust(b.cfg.Lease, beat.RTT, lossDirections*beat.Loss)
}

// OnBeat handles a heartbeat from the heartbeat layer.
func (b *Inbox) OnBeat(beat heartbeat.Beat) {
	r := b.raft.Load()
	header, ok := raftfacts.UnpackHeader(beat.From, beat.Payload)
	if r == nil || !ok || b.cfg.Work.Stopped() {
		return
	}
	// Raft never sees a heartbeat that is only for measuring. Nor one that would stand in for
	// entries that cannot come: hosts take raft's LastContact for the age of their data.
	term := r.CurrentTerm()
	if b.cfg.On() && !beat.Passive && (term != beat.Term || b.innerWorks(beat)) {
		term = b.deliver(r, raftfacts.Heartbeat(header, beat.Term)).Term
	}
	b.cfg.Layer.Answer(beat, term)
}

// serveHeartbeat handles a heartbeat from the inner transport.
func (b *Inbox) serveHeartbeat(rpc raft.RPC, req *raft.AppendEntriesRequest) {
	b.noteLeader(req.ID, req.Term)
	switch r := b.raft.Load(); {
	case b.cfg.Work.Stopped(): // as raft, which answers nothing after it has shut down
	case r != nil:
		answer := b.deliver(r, req)
		if answer.Success {
			promise, timeout := b.promise(r, req)
			raftfacts.SetPromise(answer, promise, timeout)
		}
		b.respond(rpc, raft.RPCResponse{Response: answer})
	case b.Consumed(): // Watch has not been called, so all is as in stock raft
		b.beats.fastPath(^uint64(0))(rpc)
	default:
		b.cfg.Work.Go(func() { b.respond(rpc, b.cfg.Loop.Call(req, raftfacts.Patience{})) })
	}
}

func (b *Inbox) promise(r *raftfacts.Raft, req *raft.AppendEntriesRequest) (promise, timeout time.Duration) {
	if b.cfg.On() {
		return b.cfg.Layer.Promise(string(req.ID), req.Term)
	}
	if promise, timeout = r.Loyalty(raft.ServerID(req.ID), req.Term); b.ballots.disloyal.Load() > 0 {
		promise = 0 // the plugin has been switched off in the middle of a vote
	}
	return promise, timeout
}

// deliver answers a heartbeat at once.
//
// Raft's fast path runs beside its main loop and writes term and state unless it
// finds a follower in the same term (hashicorp/raft#695). So the fast path is used only when
// nothing can change either. Otherwise the main loop gets the heartbeat when it
// is free, and the leader the answer that raft would give, which says no more
// than whether this node has reached a later term.
func (b *Inbox) deliver(r *raftfacts.Raft, req *raft.AppendEntriesRequest) *raft.AppendEntriesResponse {
	if resp := b.tryFastPath(r, req); resp != nil {
		return resp
	}
	term := max(r.CurrentTerm(), req.Term)
	if term == req.Term && b.beats.queue(req) {
		b.cfg.Work.Go(func() { b.relay(r, req) })
	}
	return &raft.AppendEntriesResponse{RPCHeader: b.cfg.Header, Term: term, LastLog: r.LastIndex(), Success: term == req.Term}
}

func (b *Inbox) relay(r *raftfacts.Raft, req *raft.AppendEntriesRequest) {
	for ; req != nil; req = b.beats.pop() {
		if req.Term > r.CurrentTerm() {
			b.exclusively(req)
		} else {
			b.cfg.Loop.Call(req, raftfacts.Patience{})
		}
	}
}

func (b *Inbox) tryFastPath(r *raftfacts.Raft, req *raft.AppendEntriesRequest) *raft.AppendEntriesResponse {
	if !b.tryLockState() {
		return nil
	}
	defer b.unlockState()
	quiet, fast := time.Since(r.LastContact()) < b.cfg.Lease*fastPathLeasePercent/100, b.beats.fastPath(req.Term)
	if fast == nil || !quiet || r.State() != raft.Follower || r.CurrentTerm() != req.Term {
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
