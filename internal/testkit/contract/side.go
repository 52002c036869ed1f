package contract

import (
	"io"

	"github.com/hashicorp/raft"
)

// A Side is the transport that one raft is given. It reports what raft sends, and what raft is told.
//
// Raft's main loop takes a request only when it is idle, and the plugin relies on that. A relay in
// the Consumer channel would hide it. So whoever feeds that channel must call [Side.Receive],
// and whoever feeds a pipeline's must call [Side.Answer].
type Side struct {
	// SnapshotFailed, if set, is told of each error that raft gets for a snapshot.
	SnapshotFailed func(to raft.ServerID, err error)

	raft.Transport
	Monitor *Monitor
	ID      raft.ServerID
	// PreVote says that the innermost transport can send one.
	PreVote bool
	// On reports whether this server runs the plugin, switched on.
	On func() bool
	// Requests is set for stock raft, which consumes it in the place of the transport's own channel.
	Requests <-chan raft.RPC
	// Done is closed once no answer is of any use.
	Done <-chan struct{}
}

// Watch notes each term that r wins.
func (s *Side) Watch(r *raft.Raft) {
	look := func(*raft.Observation) bool {
		if r.State() == raft.Leader {
			s.Monitor.won(office{s.ID, r.CurrentTerm()}, r)
		}
		return false
	}
	r.RegisterObserver(raft.NewObserver(nil, false, look))
	look(nil)
}

// Receive checks a request on its way to raft's main loop. Raft must get the result in its place.
func (s *Side) Receive(rpc raft.RPC) raft.RPC {
	if foreign(rpc) {
		return rpc // the loop refuses it unread
	}
	answers, pass := s.receive(rpc)
	go func() {
		select {
		case resp := <-answers:
			pass(resp)
		case <-s.Done:
		}
	}()
	return raft.RPC{Command: rpc.Command, Reader: rpc.Reader, RespChan: answers}
}

// foreign reports whether a request is of a protocol version that raft does not have.
func foreign(rpc raft.RPC) bool {
	version := rpc.Command.(raft.WithRPCHeader).GetRPCHeader().ProtocolVersion
	return version < raft.ProtocolVersionMin || version > raft.ProtocolVersionMax
}

// Answer checks an answer that raft has taken from a pipeline.
func (s *Side) Answer(from raft.ServerID, answer raft.AppendFuture) {
	req, _ := describe(answer.Request())
	_ = s.answered(from, req, true, raft.RPCResponse{Response: answer.Response()})
}

// receive returns a channel for raft's answer, and the function that takes the answer on from there.
func (s *Side) receive(rpc raft.RPC) (chan raft.RPCResponse, func(raft.RPCResponse)) {
	req, commit := describe(rpc.Command.(raft.WithRPCHeader))
	s.Monitor.received(s.ID, req, commit)
	return make(chan raft.RPCResponse, 1), func(resp raft.RPCResponse) {
		if isSuccess(resp) {
			s.Monitor.granted(s.ID, req)
		}
		rpc.RespChan <- resp
	}
}

// Consumer implements [raft.Transport].
func (s *Side) Consumer() <-chan raft.RPC {
	if s.Requests != nil {
		return s.Requests
	}
	return s.Transport.Consumer()
}

// SetHeartbeatHandler implements [raft.Transport].
func (s *Side) SetHeartbeatHandler(handler func(raft.RPC)) {
	s.Transport.SetHeartbeatHandler(func(rpc raft.RPC) {
		if stock := s.Requests != nil; stock && foreign(rpc) && rpc.Command.(*raft.AppendEntriesRequest).Term == 1 {
			handler(rpc) // "a question of no effect"
			return
		}
		answers, pass := s.receive(rpc)
		handler(raft.RPC{Command: rpc.Command, RespChan: answers})
		if len(answers) > 0 { // a raft that has shut down gives none
			pass(<-answers)
		}
	})
}

func (s *Side) send(command raft.WithRPCHeader) request {
	req, commit := describe(command)
	s.Monitor.sent(req, commit)
	return req
}

func (s *Side) answered(by raft.ServerID, req request, sentOn bool, resp raft.RPCResponse) error {
	if isSuccess(resp) {
		s.Monitor.succeeded(s, by, req, sentOn)
	}
	return resp.Error
}

// AppendEntries implements [raft.Transport].
func (s *Side) AppendEntries(id raft.ServerID, target raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	req, on := s.send(args), s.On()
	return s.answered(id, req, on, raft.RPCResponse{Response: resp, Error: s.Transport.AppendEntries(id, target, args, resp)})
}

// RequestVote implements [raft.Transport].
func (s *Side) RequestVote(id raft.ServerID, target raft.ServerAddress, args *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	req, on := s.send(args), s.On()
	return s.answered(id, req, on, raft.RPCResponse{Response: resp, Error: s.Transport.RequestVote(id, target, args, resp)})
}

// InstallSnapshot implements [raft.Transport].
func (s *Side) InstallSnapshot(id raft.ServerID, target raft.ServerAddress, args *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	req, on := s.send(args), s.On()
	err := s.Transport.InstallSnapshot(id, target, args, resp, data)
	if err != nil && s.SnapshotFailed != nil {
		s.SnapshotFailed(id, err)
	}
	return s.answered(id, req, on, raft.RPCResponse{Response: resp, Error: err})
}

// TimeoutNow implements [raft.Transport].
func (s *Side) TimeoutNow(id raft.ServerID, target raft.ServerAddress, args *raft.TimeoutNowRequest, resp *raft.TimeoutNowResponse) error {
	s.send(args)
	return s.Transport.TimeoutNow(id, target, args, resp)
}

// Close implements [raft.WithClose].
func (s *Side) Close() error {
	if closer, ok := s.Transport.(raft.WithClose); ok {
		return closer.Close()
	}
	return nil
}

// ForRaft returns the side, with pre-vote exactly if the transport below it has that.
func (s *Side) ForRaft() raft.Transport {
	if _, ok := s.Transport.(raft.WithPreVote); ok {
		return WithPreVote{s}
	}
	return s
}

// WithPreVote is a Side whose transport has pre-vote.
type WithPreVote struct{ *Side }

// RequestPreVote implements [raft.WithPreVote].
func (s WithPreVote) RequestPreVote(id raft.ServerID, target raft.ServerAddress, args *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	req, on := s.send(args), s.On()
	return s.answered(id, req, on, raft.RPCResponse{Response: resp, Error: s.Transport.(raft.WithPreVote).RequestPreVote(id, target, args, resp)})
}

// AppendEntriesPipeline implements [raft.Transport].
func (s *Side) AppendEntriesPipeline(id raft.ServerID, target raft.ServerAddress) (raft.AppendPipeline, error) {
	inner, err := s.Transport.AppendEntriesPipeline(id, target)
	if err != nil {
		return nil, err
	}
	return &pipeline{inner, s}, nil
}

type pipeline struct {
	raft.AppendPipeline
	side *Side
}

func (p *pipeline) AppendEntries(args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	p.side.send(args)
	return p.AppendPipeline.AppendEntries(args, resp)
}
