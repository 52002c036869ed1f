package calls

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// Append carries an append of raft's. While the peer is absent the call waits, until term is
// closed at the latest, so that raft never starts its long back-off.
func (b *Board) Append(term <-chan struct{}, to raft.Server, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	return b.appendEntries(b.line(to.ID), appendCall, term, to, req, resp)
}

// Heartbeat carries a heartbeat of raft's. It fails if the peer is absent, as hosts expect.
func (b *Board) Heartbeat(to raft.Server, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	return b.appendEntries(b.line(to.ID), heartbeatCall, nil, to, req, resp)
}

// Own carries a request of the plugin's to a member. It fails at once if the peer's budget
// is used up, or its back-off is not over.
func (b *Board) Own(to raft.Server, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	l, k := b.member(to.ID), queuedCall
	if l == nil {
		return raftfacts.ErrNotSent
	}
	if raftfacts.IsHeartbeat(req) {
		// Unless the plugin is on, the board sees none of raft's calls, and so no end to a back-off.
		l, k = b.line(to.ID), expressCall
	}
	return b.appendEntries(l, k, nil, to, req, resp)
}

// Question carries a parcel that a host's read waits for. Its caller bounds how many are in flight,
// so it is subject to no budget, and is repeated as a vote is.
func (b *Board) Question(to raft.Server, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	return b.appendEntries(b.line(to.ID), questionCall, nil, to, req, resp)
}

func (b *Board) appendEntries(l *line, k kind, term <-chan struct{}, to raft.Server, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (err error) {
	if l == nil {
		return b.cfg.Inner.AppendEntries(to.ID, to.Address, req, resp)
	}
	c := call[raft.AppendEntriesResponse]{kind: k, target: to.Address, size: raftfacts.Size(req), term: term, send: b.sendAppend(*req)}
	if *resp, err = c.run(b, l); k.holds && c.attempts > 1 {
		b.mu.Lock()
		defer b.mu.Unlock()
		l.behind = true
	}
	return err
}

func (b *Board) sendAppend(req raft.AppendEntriesRequest) func(raft.Server) outcome[raft.AppendEntriesResponse] {
	return func(to raft.Server) (o outcome[raft.AppendEntriesResponse]) {
		req := req
		o.err = b.cfg.Inner.AppendEntries(to.ID, to.Address, &req, &o.resp)
		o.sender = b.signed(o.resp.RPCHeader, o.err == nil && raftfacts.Endorses(&req, &o.resp))
		return o
	}
}

// signed returns who has answered, and passes its assent on.
func (b *Board) signed(answer raft.RPCHeader, assents bool) raft.ServerID {
	sender := raft.ServerID(answer.ID)
	if assents {
		b.cfg.Assented(sender)
	}
	return sender
}

// RequestVote is that of [raft.Transport].
func (b *Board) RequestVote(id raft.ServerID, target raft.ServerAddress, args *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) (err error) {
	l, req := b.line(id), *args
	if l == nil {
		return b.cfg.Inner.RequestVote(id, target, args, resp)
	}
	c := call[raft.RequestVoteResponse]{kind: voteCall, target: target, send: func(to raft.Server) (o outcome[raft.RequestVoteResponse]) {
		req := req
		o.err = b.cfg.Inner.RequestVote(to.ID, to.Address, &req, &o.resp)
		o.sender = b.signed(o.resp.RPCHeader, o.resp.Granted)
		return o
	}}
	*resp, err = c.run(b, l)
	return err
}

// RequestPreVote is that of [raft.WithPreVote], over the inner transport as such.
func (b *Board) RequestPreVote(inner raft.WithPreVote, id raft.ServerID, target raft.ServerAddress, args *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) (err error) {
	l, req := b.line(id), *args
	if l == nil {
		return inner.RequestPreVote(id, target, args, resp)
	}
	c := call[raft.RequestPreVoteResponse]{kind: voteCall, target: target, send: func(to raft.Server) (o outcome[raft.RequestPreVoteResponse]) {
		req := req
		o.err = inner.RequestPreVote(to.ID, to.Address, &req, &o.resp)
		o.sender = b.signed(o.resp.RPCHeader, o.resp.Granted)
		return o
	}}
	*resp, err = c.run(b, l)
	return err
}

// TimeoutNow carries the request of a transfer. It is sent once only, since a late copy would
// depose the next leader. Raft refuses writes until the call returns, even past its own limit
// for the transfer, so the call is given up then.
func (b *Board) TimeoutNow(to raft.Server, args *raft.TimeoutNowRequest, resp *raft.TimeoutNowResponse, limit time.Duration) error {
	if !b.cfg.On() {
		return b.cfg.Inner.TimeoutNow(to.ID, to.Address, args, resp)
	}
	to, req, result := b.Seat(to), *args, make(chan outcome[raft.TimeoutNowResponse], 1)
	go func() {
		var o outcome[raft.TimeoutNowResponse]
		o.err = b.cfg.Inner.TimeoutNow(to.ID, to.Address, &req, &o.resp)
		result <- o
	}()
	select {
	case o := <-result:
		*resp = o.resp
		return o.err
	case <-time.After(limit):
		return errLost
	}
}

// destination returns where a call goes whose answer does not show who got it. It takes no part in a search.
func (b *Board) destination(id raft.ServerID, target raft.ServerAddress) raft.Server {
	to := raft.Server{ID: id, Address: target}
	if !b.cfg.On() {
		return to
	}
	return b.Seat(to)
}
