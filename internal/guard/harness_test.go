package guard

import (
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/puppet"
	"github.com/raftdynatune/raft-dynatune/internal/work"
)

const ms = time.Millisecond

var peer = raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte("b"), Addr: []byte("b")}

// A rig is the guard of server a. The test plays its peers and its advisers.
type rig struct {
	*testing.T
	g      *Guard
	peers  *peers
	advice *advice

	// These are set if a real raft runs behind the guard.
	raft  *raft.Raft
	store *raft.InmemStore
	log   logbuf.Buffer
}

// group has a server for each letter, at an address of the same name. Only n has no vote.
func group(letters string) (servers []raft.Server) {
	for _, letter := range letters {
		s := raft.Server{ID: raft.ServerID(letter), Address: raft.ServerAddress(letter)}
		if letter == 'n' {
			s.Suffrage = raft.Nonvoter
		}
		servers = append(servers, s)
	}
	return servers
}

func onRig(t *testing.T, f func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, peers: &peers{requests: make(chan raft.RPC)}, advice: new(advice)}
		_, r.peers.InmemTransport = raft.NewInmemTransport("a")
		conf := raft.DefaultConfig()
		conf.LocalID, conf.LeaderLeaseTimeout = "a", 400*ms
		conf.Logger = hclog.New(&hclog.LoggerOptions{Output: &r.log, Level: hclog.Trace})
		r.g = New(conf, r.peers, puppet.Layer(t, "a"), lease.NewBook("a", conf.HeartbeatTimeout), work.New())
		r.g.Start(r.advice, r.advice, nil, false)
		defer time.Sleep(time.Minute) // for the calls that are left behind
		defer r.g.Stop()
		f(r)
	})
}

func (r *rig) attach(engine raftfacts.Engine) {
	r.g.Attach(raftfacts.NewRaft(engine, func(err error) { r.Errorf("a true fact was reported: %v", err) }))
	r.g.Sync()
}

// lead runs f on a guard that is on and leads term 2. The test makes raft's calls.
func lead(t *testing.T, members string, f func(*rig, *Term)) {
	t.Helper()
	onRig(t, func(r *rig) {
		r.attach(&puppet.Raft{Role: raft.Leader, Term: 2, Members: group(members)})
		r.g.SetOn(true)
		f(r, r.g.View().Term)
	})
}

// follow runs f on a guard that is off, in front of a real raft that follows b in term 2.
func follow(t *testing.T, members string, f func(*rig)) {
	t.Helper()
	onRig(t, func(r *rig) {
		r.store = raft.NewInmemStore()
		snapshots, trans := raft.NewInmemSnapshotStore(), r.g
		r.must(raft.BootstrapCluster(r.g.Conf, r.store, r.store, snapshots, trans, raft.Configuration{Servers: group(members)}))
		var err error
		r.raft, err = raft.NewRaft(r.g.Conf, new(raft.MockFSM), r.store, r.store, snapshots, trans)
		r.must(err)
		defer func() { r.must(r.raft.Shutdown().Error()) }()
		r.attach(r.raft)
		r.must(r.pass(raftfacts.Heartbeat(peer, 2)).Error)
		f(r)
	})
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// pass gives raft a request that the guard has not looked at.
func (r *rig) pass(req raft.WithRPCHeader) raft.RPCResponse { return r.g.handle(req, Patience{}) }

// receive gives the guard a peer's request.
func (r *rig) receive(req raft.WithRPCHeader) raft.RPCResponse {
	answer := make(chan raft.RPCResponse, 1)
	r.peers.requests <- raft.RPC{Command: req, RespChan: answer}
	return <-answer
}

// promised has each of the members promise the leader that much from now.
func (r *rig) promised(members string, d time.Duration) {
	for _, id := range members {
		r.g.book.Credit(2, string(id), time.Now(), d)
	}
}

// entries returns an append of b's in term 2, of n commands after the first entry.
func entries(n int) *raft.AppendEntriesRequest {
	req := &raft.AppendEntriesRequest{RPCHeader: peer, Term: 2, PrevLogEntry: 1, PrevLogTerm: 1}
	for i := range n {
		req.Entries = append(req.Entries, &raft.Log{Index: uint64(i) + 2, Term: 2})
	}
	return req
}

// peers is the inner transport. Whoever is called agrees, and signs with the address as its ID.
type peers struct {
	*raft.InmemTransport
	requests chan raft.RPC
	refuse   atomic.Bool // to vote
}

// A call to deadAddress times out after deadTime, and then writes to its response.
const deadAddress, deadTime = "dead", 10 * time.Second

func signedAt(at raft.ServerAddress) raft.RPCHeader { return raft.RPCHeader{ID: []byte(at)} }

func (p *peers) Consumer() <-chan raft.RPC { return p.requests }

func (p *peers) AppendEntries(_ raft.ServerID, at raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if at == deadAddress {
		time.Sleep(deadTime)
		resp.Term = 99
		return errors.New("timed out")
	}
	time.Sleep(ms)
	*resp = raft.AppendEntriesResponse{RPCHeader: signedAt(at), Term: req.Term, Success: true, LastLog: 1 << 40}
	return nil
}

func (p *peers) RequestVote(_ raft.ServerID, at raft.ServerAddress, req *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	*resp = raft.RequestVoteResponse{RPCHeader: signedAt(at), Term: req.Term, Granted: !p.refuse.Load()}
	return nil
}

func (p *peers) TimeoutNow(raft.ServerID, raft.ServerAddress, *raft.TimeoutNowRequest, *raft.TimeoutNowResponse) error {
	return nil
}

func (p *peers) AppendEntriesPipeline(_ raft.ServerID, at raft.ServerAddress) (raft.AppendPipeline, error) {
	return &peerPipeline{at, make(chan raft.AppendFuture, 128)}, nil
}

type peerPipeline struct {
	at      raft.ServerAddress
	answers chan raft.AppendFuture
}

// answered is a future that has its answer.
type answered struct {
	refusal
	req  raft.AppendEntriesRequest
	resp raft.AppendEntriesResponse
}

func (a *answered) Request() *raft.AppendEntriesRequest   { return &a.req }
func (a *answered) Response() *raft.AppendEntriesResponse { return &a.resp }

func (p *peerPipeline) Consumer() <-chan raft.AppendFuture { return p.answers }
func (p *peerPipeline) Close() error                       { return nil }

func (p *peerPipeline) AppendEntries(req *raft.AppendEntriesRequest, _ *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	time.Sleep(ms)
	done := &answered{refusal{}, *req, raft.AppendEntriesResponse{RPCHeader: signedAt(p.at), Term: req.Term, Success: true}}
	p.answers <- done
	return done, nil
}

// advice is all of a guard's advisers. It holds nothing up, and says that all is well.
type advice struct {
	carry        func(Call) error   // in the place of one attempt at the member's address
	pipelinesTo  raft.ServerAddress // in the place of the member's
	refuses      bool               // to let a success through as one
	transferWait time.Duration
}

func (a *advice) Carry(c Call) error {
	if a.carry != nil {
		return a.carry(c)
	}
	return c.Attempt(c.To)
}

func (a *advice) Seat(to raft.Server) raft.Server {
	if a.pipelinesTo != "" {
		to.Address = a.pipelinesTo
	}
	return to
}

func (a *advice) Transfer(_ raft.ServerID, send func() error) error {
	time.Sleep(a.transferWait)
	return send()
}

func (a *advice) Hold(Request, bool, <-chan struct{}) (bool, error) { return a.refuses, nil }
func (a *advice) Lead(*Term, []raft.Server) Steward                 { return a }

func (*advice) SetServers([]raft.Server)                           {}
func (*advice) Heard(raft.ServerID, uint64)                        {}
func (*advice) Shows(heartbeat.Beat) bool                          { return true }
func (*advice) Admit(Request) bool                                 { return true }
func (*advice) Taken()                                             {}
func (*advice) Arriving(*Arrival) error                            { return nil }
func (*advice) PreVote(uint64) error                               { return nil }
func (*advice) Transferred(raft.ServerID) error                    { return nil }
func (*advice) Voting(uint64)                                      {}
func (*advice) Asking(uint64)                                      {}
func (*advice) Voted(raft.ServerID, uint64, bool, error)           {}
func (*advice) Sending(Request) Kind                               { return Append }
func (*advice) Pipeline(raft.ServerID) error                       { return nil }
func (*advice) Load(int64)                                         {}
func (*advice) Answered(Request, raft.AppendEntriesResponse) error { return nil }
func (*advice) Acked(heartbeat.Ack)                                {}
func (*advice) Heartbeat(raft.Server) (bool, error)                { return true, nil }
func (*advice) Refusals(raft.ServerID) <-chan struct{}             { return nil }
func (*advice) Canvass(heartbeat.Mark)                             {}
func (*advice) Ended(bool)                                         {}
