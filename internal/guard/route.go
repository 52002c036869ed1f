package guard

import (
	"errors"
	"io"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

var (
	errOwnRequest = errors.New("dynatune: the address of a member leads back to this server")
	errUnwanted   = errors.New("dynatune: these entries arrived after their leader had handed over")
)

// pump routes requests until there are no more, or the plugin stops.
func (g *Guard) pump() {
	for rpcs := g.inner.Consumer(); ; {
		select {
		case rpc, ok := <-rpcs:
			if !ok {
				return
			}
			if g.arrivals.Load() > 0 { // an append could wait for ever, and hold up the vote that would end the snapshot
				go g.route(rpc)
			} else {
				g.route(rpc)
			}
		case <-g.closed:
			return
		}
	}
}

// route passes on a request from the inner transport. Entries keep their order, except
// beside a snapshot. Whatever may be held gets a goroutine of its own.
func (g *Guard) route(rpc raft.RPC) {
	if from, content, ok := raftfacts.OpenParcel(rpc.Command); ok {
		g.routeParcel(rpc, from, content)
		return
	}
	if req, ok := rpc.Command.(raft.WithRPCHeader); ok {
		switch header := req.GetRPCHeader(); {
		case !raftfacts.Speaks(g.Conf.ProtocolVersion, header.ProtocolVersion):
			rpc.Respond(nil, raft.ErrUnsupportedProtocol) // as raft would, so it must change nothing here either
			return
		case raft.ServerID(header.ID) == g.ID() && g.On():
			g.bounce(rpc)
			return
		}
	}
	switch req := rpc.Command.(type) {
	case *raft.AppendEntriesRequest:
		g.routeAppend(rpc, req)
	case *raft.InstallSnapshotRequest:
		g.routeSnapshot(rpc, req)
	case *raft.RequestPreVoteRequest:
		g.Work.Go(func() {
			if err := g.adviser.PreVote(req.Term); err != nil {
				g.respond(rpc, raft.RPCResponse{Response: &raft.RequestPreVoteResponse{}, Error: err})
				return
			}
			g.offer(rpc, Patience{})
		})
	case *raft.RequestVoteRequest:
		g.routeVote(rpc, req)
	case *raft.TimeoutNowRequest:
		g.ballot(rpc, func() raft.RPCResponse { return g.standForTransfer(req) })
	default:
		g.offer(rpc, Patience{})
	}
}

func (g *Guard) routeParcel(rpc raft.RPC, from raft.ServerID, content []byte) {
	reply := func(answer []byte) { g.respond(rpc, raft.RPCResponse{Response: raftfacts.Receipt(g.ID(), answer)}) }
	if len(content) > 0 && g.handlers[content[0]] != nil {
		g.handlers[content[0]](from, content, reply)
	} else {
		reply(nil)
	}
}

// bounce answers a request of this server's own, which has come back because the server now has
// another member's address. Raft would step down at its own append, and roll back to its own
// snapshot. Where it can, the answer names this server, so the caller looks for the member elsewhere.
func (g *Guard) bounce(rpc raft.RPC) {
	switch rpc.Command.(type) {
	case *raft.AppendEntriesRequest:
		rpc.Respond(&raft.AppendEntriesResponse{RPCHeader: g.header()}, nil)
	case *raft.RequestPreVoteRequest:
		rpc.Respond(&raft.RequestPreVoteResponse{RPCHeader: g.header()}, nil)
	case *raft.RequestVoteRequest:
		rpc.Respond(&raft.RequestVoteResponse{RPCHeader: g.header()}, nil)
	default:
		go g.turnAway(rpc, raft.RPCResponse{Error: errOwnRequest})
	}
}

// turnAway answers once it has read the request's data, which takes as long as a dead connection lasts.
// The transport reads its next request once it has the answer, so no data may be left.
func (g *Guard) turnAway(rpc raft.RPC, resp raft.RPCResponse) {
	if rpc.Reader != nil {
		_, _ = io.Copy(io.Discard, rpc.Reader)
	}
	g.respond(rpc, resp)
}

func (g *Guard) routeAppend(rpc raft.RPC, req *raft.AppendEntriesRequest) {
	rpc.Command = withCommitWithin(req)
	if req.LeaderCommitIndex > 0 { // a heartbeat names none, nor does a leader that has just started
		g.committed.Store(req.LeaderCommitIndex)
	}
	switch {
	case raftfacts.IsWarmUp(req):
		rpc.Respond(&raft.AppendEntriesResponse{}, nil)
	case raftfacts.IsHeartbeat(req):
		g.serveHeartbeat(rpc, req)
	case len(req.Entries) == 0:
		g.heard(req.ID, req.Term)
		g.offer(rpc, Patience{})
	default:
		g.heard(req.ID, req.Term)
		if !g.adviser.Admit(Request{Append: req}) {
			rpc.Respond(&raft.AppendEntriesResponse{}, errUnwanted)
			return
		}
		g.offerEntries(rpc, req)
		g.adviser.Taken()
	}
}

// withCommitWithin returns req with a commit index no higher than its end. Raft caps that index
// only by the end of its own log, and would apply entries there that the leader does not have.
func withCommitWithin(req *raft.AppendEntriesRequest) *raft.AppendEntriesRequest {
	end := raftfacts.End(req).Index
	if req.LeaderCommitIndex <= end {
		return req
	}
	lowered := *req
	lowered.LeaderCommitIndex = end
	return &lowered
}

// heard notes a leader's request before raft sees it. That request may raise raft's term without the state
// lock, so heard first shuts the fast path to earlier terms, and then waits out a call that is under way.
func (g *Guard) heard(leader []byte, term uint64) {
	g.book.Heard(string(leader), term, time.Now())
	g.adviser.Heard(raft.ServerID(leader), term)
	g.beats.raise(term)
	if term > g.term() {
		g.AwaitStateUnlocked() // a fast-path call or an offer may have begun in the old term
	}
}
