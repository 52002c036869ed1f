package inbox

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// A vote request is held for at most this many HeartbeatTimeouts, which outlasts any
// promise that is not renewed.
const maxHoldTimeouts = 2

// ballots is what the inbox knows of elections.
type ballots struct {
	open     atomic.Int64 // vote requests and TimeoutNows held or being handled
	disloyal atomic.Int64 // those among them that may override raft's loyalty
	preVotes atomic.Int64 // held
	transfer atomic.Bool  // the last TimeoutNow was a leader's, not this node's own
}

// Electing reports whether somebody else's election has reached this node.
func (b *Inbox) Electing() bool { return b.ballots.open.Load() > 0 }

// Idle reports whether raft's main loop is free just now.
func (b *Inbox) Idle() bool { return b.cfg.Loop.Idle() }

// Transferring reports whether this node last stood with a leader's blessing.
func (b *Inbox) Transferring() bool { return b.ballots.transfer.Load() }

func (b *Inbox) ballot(rpc raft.RPC, handle func() raft.RPCResponse) {
	b.ballots.open.Add(1)
	b.cfg.Work.Go(func() {
		resp := handle()
		b.ballots.open.Add(-1)
		b.cfg.Changed()
		b.respond(rpc, resp)
	})
}

func (b *Inbox) routeTransfer(rpc raft.RPC, req *raft.TimeoutNowRequest) {
	b.ballot(rpc, func() raft.RPCResponse {
		if !b.lockState() {
			return raft.RPCResponse{Error: raftfacts.ErrClosed}
		}
		defer b.unlockState()
		b.ballots.transfer.Store(true)
		if r := b.raft.Load(); b.cfg.On() && isLoser(r) {
			b.cfg.Loop.Call(raftfacts.Summons(b.cfg.AddressedHeader(), r.CurrentTerm()+1), raftfacts.Patience{})
		}
		return b.cfg.Loop.Call(req, raftfacts.Patience{})
	})
}

func (b *Inbox) routeVote(rpc raft.RPC, req *raft.RequestVoteRequest) {
	if b.cfg.On() && hopeless(b.raft.Load(), req) {
		b.respond(rpc, b.refusal())
		return
	}
	b.ballot(rpc, func() raft.RPCResponse { return b.vote(req) })
}

// hopeless reports whether raft would refuse the vote whatever it thinks of its leader.
func hopeless(r *raftfacts.Raft, req *raft.RequestVoteRequest) bool {
	servers := r.Servers()
	member := slices.ContainsFunc(servers, func(server raft.Server) bool { return string(server.ID) == string(req.ID) })
	return req.Term < r.CurrentTerm() || len(req.ID) > 0 && len(servers) > 0 && !member
}

func (b *Inbox) refusal() raft.RPCResponse {
	return raft.RPCResponse{Response: &raft.RequestVoteResponse{RPCHeader: b.cfg.Header, Term: b.term()}}
}

// vote holds a vote request for as long as this node is bound to its leader.
func (b *Inbox) vote(req *raft.RequestVoteRequest) raft.RPCResponse {
	on := b.cfg.On()
	if on {
		b.ballots.disloyal.Add(1)
		defer b.ballots.disloyal.Add(-1)
	}
	ctx, cancel := context.WithTimeout(b.cfg.Work.Context(), maxHoldTimeouts*b.cfg.Timeout)
	defer cancel()
	lost, done, err := b.cfg.Layer.AwaitVote(ctx, heartbeat.Vote{Candidate: string(req.ID), Term: req.Term, Transfer: req.LeadershipTransfer})
	if err != nil {
		return b.refusal()
	}
	// Raft refuses a vote while it knows a leader, unless this flag is set.
	if on && lost && b.cfg.Succession {
		flagged := *req
		flagged.LeadershipTransfer = true
		req = &flagged
	}
	b.arrivals.supersede(req.Term)
	resp := b.exclusively(raftfacts.NameCandidate(req))
	term := b.term()
	if answer, ok := resp.Response.(*raft.RequestVoteResponse); ok {
		term = max(term, answer.Term)
	}
	done(term)
	return resp
}

// Stand makes raft stand for the term after the one that claim returns, and reports whether
// it has. It is the one place where this node hands its own raft a TimeoutNow. Raft would act on
// one in any term and state, so the request is offered only if the state lock is free and claim
// agrees under that lock. The request is never queued.
func (b *Inbox) Stand(claim func() (from uint64, ok bool), p raftfacts.Patience) bool {
	if !b.tryLockState() {
		return false
	}
	defer b.unlockState()
	term, ok := claim()
	if !ok {
		return false
	}
	b.ballots.transfer.Store(false)
	b.arrivals.supersede(term + 1)
	if r := b.raft.Load(); term > r.CurrentTerm() {
		if b.cfg.Loop.Call(raftfacts.Summons(b.cfg.AddressedHeader(), term), p).Error != nil || r.State() != raft.Follower || r.CurrentTerm() != term {
			return false
		}
		p = raftfacts.Patience{Limit: time.After(b.cfg.Lease)} // the loop is free, and the term is spent already
	}
	if b.cfg.Loop.Call(&raft.TimeoutNowRequest{RPCHeader: b.cfg.Header}, p).Error != nil {
		return false
	}
	b.raft.Load().ExpectCandidate(term)
	return true
}

// awaitLeader holds a pre-vote for as long as the vote would be held, if raft knows no leader.
// A raft that has just started would grant it, though a leader may be well and merely unheard.
func (b *Inbox) awaitLeader() {
	if !b.cfg.On() {
		return
	}
	if _, leader := b.raft.Load().LeaderWithID(); leader != "" {
		return
	}
	s := b.cfg.Layer.Suspicion()
	wait := time.Until(s.Bound)
	if wait <= 0 {
		return
	}
	// Candidates that were let go together would split the vote.
	ahead := min(b.ballots.preVotes.Add(1)-1, int64(s.Quorum))
	defer b.ballots.preVotes.Add(-1)
	select {
	case <-time.After(wait + time.Duration(ahead)*s.Turn):
	case <-b.cfg.Work.Done():
	}
}

// isLoser reports whether r stood by TimeoutNow and lost. Raft lets such a candidate learn of
// the winner without stepping down, and another TimeoutNow does nothing but clear the leader.
func isLoser(r *raftfacts.Raft) bool {
	_, leader := r.LeaderWithID()
	return r.State() == raft.Candidate && leader != ""
}

// forgetLostLeader frees a loser whose winner has failed. It would refuse every pre-vote for ever.
func (b *Inbox) forgetLostLeader() {
	r := b.raft.Load()
	stuck := func() bool { return isLoser(r) && time.Since(r.LastContact()) > b.cfg.Timeout }
	if r != nil && stuck() {
		b.awaitStateUnlocked()
		b.Stand(func() (uint64, bool) { return b.term(), stuck() }, raftfacts.Patience{Limit: time.After(b.cfg.Timeout)})
	}
}
