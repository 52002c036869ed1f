package guard

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// The fast path is used only within this share of raft's lease after the last contact.
// Raft's own timer may change the state, and takes no state lock, so the fast path keeps
// well clear of that timer. The lease is the least that a reload can make the time-out.
const fastPathLeasePercent = 75

// beats is what the guard knows of the heartbeats that reach this server.
type beats struct {
	mu       sync.Mutex
	fast     func(raft.RPC)
	newest   uint64      // the highest leader's term let through
	relaying atomic.Bool // a heartbeat is waiting for the main loop
}

// raise shuts the fast path to terms below the given one.
func (s *beats) raise(term uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.newest = max(s.newest, term)
}

// fastPath returns raft's handler if it has set one, and the least term for which that may be used.
func (s *beats) fastPath() (handler func(raft.RPC), newest uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.fast, s.newest
}

// SetHeartbeatHandler is that of [raft.Transport].
func (g *Guard) SetHeartbeatHandler(handler func(raft.RPC)) {
	g.beats.mu.Lock()
	g.beats.fast = handler
	g.beats.mu.Unlock()
	if handler != nil {
		handler = g.route
	}
	g.inner.SetHeartbeatHandler(handler)
}

// Consumed reports whether a raft has set its handler for heartbeats.
func (g *Guard) Consumed() bool {
	handler, _ := g.beats.fastPath()
	return handler != nil
}

// OnBeat is for [heartbeat.Config.OnBeat]. It never waits for raft.
func (g *Guard) OnBeat(beat heartbeat.Beat) {
	header, ok := raftfacts.UnpackHeader(beat.From, beat.Payload)
	if !ok || g.Work.Stopped() {
		return
	}
	term := g.term()
	if term == beat.Term {
		g.beats.raise(term) // a leader is heard, also if raft is not shown that
	}
	if acts := g.On() && !beat.Passive; acts && (term != beat.Term || g.adviser.Shows(beat)) {
		term = g.deliver(raftfacts.Heartbeat(header, beat.Term)).Term
	}
	g.Layer.Answer(beat, term)
}

// serveHeartbeat handles a heartbeat from the inner transport.
func (g *Guard) serveHeartbeat(rpc raft.RPC, req *raft.AppendEntriesRequest) {
	g.book.Heard(string(req.ID), req.Term, time.Now())
	g.adviser.Heard(raft.ServerID(req.ID), req.Term)
	fast, _ := g.beats.fastPath()
	switch watched := g.View().Raft != nil; {
	case g.Work.Stopped(): // as raft, which answers nothing after it has shut down
	case !watched && fast != nil: // until Watch, this server is a stock one
		fast(rpc)
	case !watched:
		g.Work.Go(func() { g.offer(rpc, Patience{}) })
	default:
		// Raft's timer would elect such a server unasked, so every heartbeat must hold that off, also while the main loop is busy.
		if fast != nil && g.Sole() && g.Behind() {
			fast(raft.RPC{Command: req, RespChan: make(chan raft.RPCResponse, 1)})
		}
		answer := g.deliver(req)
		if answer.Success {
			promise, timeout := g.promise(req)
			raftfacts.SetPromise(answer, promise, timeout)
		}
		g.respond(rpc, raft.RPCResponse{Response: answer})
	}
}

// promise returns for how long this server will vote against no heartbeat's sender, and its time-out.
func (g *Guard) promise(req *raft.AppendEntriesRequest) (promise, timeout time.Duration) {
	if g.On() {
		promise, timeout = g.Layer.Promise(string(req.ID), req.Term)
		return min(promise, g.owes(lease.Vote{Term: req.Term + 1})), timeout // no more than the book has
	}
	// Raft by itself forgets a leader no sooner than its time-out after contact, unless the
	// plugin has been switched off in the middle of a vote that overrides this.
	r := g.View().Raft
	timeout = r.ReloadableConfig().HeartbeatTimeout
	if r.Follows(raft.ServerID(req.ID), req.Term) && g.ballots.disloyal.Load() == 0 {
		promise = max(timeout-time.Since(r.LastContact()), 0)
	}
	return promise, timeout
}

// deliver answers a heartbeat at once.
//
// Raft's fast path runs beside its main loop and writes term and state unless it
// finds a follower in the same term (hashicorp/raft#695). So the fast path is used only when
// no request can change either, and raft's timer is far off. Otherwise the main loop gets the heartbeat when it
// is free, and the leader the answer that raft would give, which says no more
// than whether this server has reached a later term.
func (g *Guard) deliver(req *raft.AppendEntriesRequest) *raft.AppendEntriesResponse {
	if resp := g.tryFastPath(req); resp != nil {
		return resp
	}
	term := max(g.term(), req.Term)
	if term == req.Term {
		g.relay(req)
	}
	return &raft.AppendEntriesResponse{RPCHeader: g.header(), Term: term, LastLog: g.View().Raft.LastIndex(), Success: term == req.Term}
}

// relay offers the main loop a heartbeat, unless one waits already: they must not pile up behind a slow disk.
func (g *Guard) relay(req *raft.AppendEntriesRequest) {
	g.beats.raise(req.Term)
	if g.beats.relaying.Swap(true) {
		return
	}
	g.Work.Go(func() {
		defer g.beats.relaying.Store(false)
		if req.Term > g.term() {
			g.exclusively(func() { g.handle(req, Patience{}) })
		} else {
			g.handle(req, Patience{})
		}
	})
}

func (g *Guard) tryFastPath(req *raft.AppendEntriesRequest) (resp *raft.AppendEntriesResponse) {
	if !g.tryLockState() {
		return nil
	}
	defer g.unlockState()
	r := g.View().Raft
	fast, newest := g.beats.fastPath()
	quiet := time.Since(r.LastContact()) < g.Conf.LeaderLeaseTimeout*fastPathLeasePercent/100
	settled := r.State() == raft.Follower && r.CurrentTerm() == req.Term && req.Term >= newest
	if fast == nil || !quiet || !settled {
		return nil
	}
	answer := make(chan raft.RPCResponse, 1)
	fast(raft.RPC{Command: req, RespChan: answer})
	if len(answer) > 0 { // a raft that has shut down gives none
		resp, _ = (<-answer).Response.(*raft.AppendEntriesResponse)
	}
	return resp
}
