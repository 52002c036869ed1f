package guard

import (
	"context"
	"errors"
	"math"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// MaxHoldTimeouts bounds the hold of a vote request, or of an answer at the gate, in
// HeartbeatTimeouts. It outlasts any promise that is not renewed.
const MaxHoldTimeouts = 2

// maxClaim keeps raft's term from wrapping round to 0.
const maxClaim = math.MaxInt64

var errBound = errors.New("dynatune: this server has promised to elect no other leader just now")

// ballots is what the guard knows of elections.
type ballots struct {
	open     atomic.Int64 // vote requests and TimeoutNows held or being handled
	disloyal atomic.Int64 // those among them that may override raft's loyalty
	transfer atomic.Bool  // the last TimeoutNow was a leader's, not this server's own
}

// Electing reports whether somebody else's election has reached this server.
func (g *Guard) Electing() bool { return g.ballots.open.Load() > 0 }

func (g *Guard) ballot(rpc raft.RPC, handle func() raft.RPCResponse) {
	g.ballots.open.Add(1)
	g.Work.Go(func() {
		resp := handle()
		g.ballots.open.Add(-1)
		wake.Poke(g.Changed)
		g.respond(rpc, resp)
	})
}

func (g *Guard) routeVote(rpc raft.RPC, req *raft.RequestVoteRequest) {
	if v := g.View(); v.On && v.Raft.Hopeless(req) { // it must not count as an election
		g.respond(rpc, g.refusal())
		return
	}
	g.ballot(rpc, func() raft.RPCResponse { return g.vote(req) })
}

func (g *Guard) refusal() raft.RPCResponse {
	return raft.RPCResponse{Response: &raft.RequestVoteResponse{RPCHeader: g.header(), Term: g.term()}}
}

// vote holds a vote request for as long as this server is bound to its leader.
func (g *Guard) vote(req *raft.RequestVoteRequest) raft.RPCResponse {
	on := g.On()
	if on {
		g.ballots.disloyal.Add(1)
		defer g.ballots.disloyal.Add(-1)
	}
	ctx, cancel := context.WithTimeout(g.Work.Context(), MaxHoldTimeouts*g.Conf.HeartbeatTimeout)
	defer cancel()
	lost, done, err := g.Layer.AwaitVote(ctx, heartbeat.Vote{Candidate: string(req.ID), Term: req.Term, Transfer: req.LeadershipTransfer})
	resp := g.refusal()
	if err != nil {
		return resp
	}
	defer func() { done(g.term()) }()

	// The layer's wait was advice. From here the book makes no promise for an earlier term, until raft has left that.
	if !g.book.BeginVote(lease.Vote{Term: req.Term, Transfer: req.LeadershipTransfer}, time.Now()) {
		return resp
	}
	defer func() { g.book.EndVote(g.term()) }()
	named := nameCandidate(*req)
	// Raft refuses a vote while it knows a leader, unless this flag is set.
	named.LeadershipTransfer = req.LeadershipTransfer || on && lost && g.Succession
	g.adviser.Voting(req.Term)
	g.exclusively(func() { resp = g.handle(&named, Patience{}) })
	return resp
}

// RequestVote is that of [raft.Transport]. A vote that is granted is returned only once this server's own promise has run out.
func (g *Guard) RequestVote(id raft.ServerID, target raft.ServerAddress, args *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	// Raft flags the votes after any TimeoutNow. A successor has no leader's
	// blessing, so each voter must decide for itself that the leader is lost.
	req := *args
	req.LeadershipTransfer = args.LeadershipTransfer && g.ballots.transfer.Load()
	g.book.Entered(req.Term)
	g.adviser.Asking(req.Term)
	err := call(g, Call{Kind: Question, To: raft.Server{ID: id, Address: target}}, g.On(), g.inner.RequestVote, &req, resp)
	g.adviser.Voted(id, req.Term, resp.Granted, err)
	if err != nil || !resp.Granted {
		return err
	}
	err = g.Layer.AwaitElection(g.Work.Context(), req.Term, req.LeadershipTransfer)
	if err == nil && g.owes(lease.Vote{Term: req.Term, Transfer: req.LeadershipTransfer}) > 0 {
		return errBound
	}
	return err
}

// owes returns for how much longer a promise stands in the way of a vote.
func (g *Guard) owes(vote lease.Vote) time.Duration {
	until, _ := g.book.Bound(vote)
	return max(time.Until(until), 0)
}

// RequestPreVote is that of [raft.WithPreVote]. If the inner transport has no pre-vote, it is
// granted unasked, so raft goes straight to the election as it would without the wrapper.
func (g *Guard) RequestPreVote(id raft.ServerID, target raft.ServerAddress, req *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	inner, ok := g.inner.(raft.WithPreVote)
	if !ok {
		*resp = raft.RequestPreVoteResponse{Term: req.Term, Granted: true}
		return nil
	}
	err := call(g, Call{Kind: Question, To: raft.Server{ID: id, Address: target}}, g.On(), inner.RequestPreVote, req, resp)
	g.adviser.Voted(id, 0, resp.Granted, err)
	return err
}

// standForTransfer hands raft a leader's TimeoutNow.
func (g *Guard) standForTransfer(req *raft.TimeoutNowRequest) raft.RPCResponse {
	if err := g.adviser.Transferred(raft.ServerID(req.ID)); err != nil {
		return raft.RPCResponse{Error: err}
	}
	resp := raft.RPCResponse{Error: ErrClosed}
	g.exclusively(func() {
		g.ballots.transfer.Store(true)
		if v := g.View(); v.On && v.Raft.IsLoser() {
			g.summon(g.term()+1, Patience{})
		}
		resp = g.handle(req, Patience{})
	})
	return resp
}

// summon makes raft a follower in a later term, and reports whether it is. A candidate takes no notice of
// a TimeoutNow, but a follower does. The request asks for a vote for an empty log, which raft refuses.
func (g *Guard) summon(term uint64, p Patience) bool {
	resp := g.handle(&raft.RequestVoteRequest{RPCHeader: g.AddressedHeader(), Term: term, LeadershipTransfer: true}, p)
	return resp.Error == nil && g.View().Raft.State() == raft.Follower && g.term() == term
}

// Stand makes raft stand for the term after the one that claim returns, and reports whether it has.
// Raft would act on a TimeoutNow in any term and state, so the request is offered only if the state
// lock is free and claim agrees under that lock. A wrong claim costs an election, which is safe at any time.
func (g *Guard) Stand(claim func() (from uint64, ok bool), p Patience) bool {
	if !g.tryLockState() {
		return false
	}
	defer g.unlockState()
	term, ok := claim()
	r := g.View().Raft
	loyal := !g.On() && !r.IsLoser() // while the plugin is off, raft's own loyalty is the promise
	// A loser is still a candidate after it has heard the winner. With no summons, a TimeoutNow only makes it forget that winner.
	forgets := r.IsLoser() && term <= g.term()
	behind := g.Behind() && !forgets
	// A sole voter asks for no vote, so nothing else would hold it to its promise.
	bound := g.Sole() && g.owes(lease.Vote{Term: max(term, g.term()) + 1}) > 0
	if !ok || term > maxClaim || loyal || behind || bound {
		return false
	}
	g.ballots.transfer.Store(false)
	if term > g.term() {
		if !g.summon(term, p) {
			return false
		}
		p = Patience{Limit: time.After(g.Conf.LeaderLeaseTimeout)} // the loop is free, and the term is spent already
	}
	return g.handle(&raft.TimeoutNowRequest{RPCHeader: g.header()}, p).Error == nil
}
