package raftfacts

import (
	"io"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
)

const ms = time.Millisecond

// A rig is one real raft, "a", whose peer "b" is played by the test.
type rig struct {
	*testing.T
	*raft.InmemTransport
	*raft.InmemStore
	raft  *raft.Raft
	facts *Raft
	loop  chan raft.RPC
	log   logbuf.Buffer
	fast  func(raft.RPC)

	// answer is the peer's, and readTime and applyTime slow the node down.
	answer              atomic.Pointer[func(*raft.AppendEntriesRequest, *raft.AppendEntriesResponse)]
	readTime, applyTime atomic.Int64
}

func (r *rig) Consumer() <-chan raft.RPC               { return r.loop }
func (r *rig) SetHeartbeatHandler(fast func(raft.RPC)) { r.fast = fast }
func (r *rig) Snapshot() (raft.FSMSnapshot, error)     { return &raft.MockSnapshot{}, nil }
func (r *rig) Restore(io.ReadCloser) error             { return nil }

func (r *rig) Apply(*raft.Log) any {
	time.Sleep(time.Duration(r.applyTime.Load()))
	return nil
}

func (r *rig) GetLog(index uint64, log *raft.Log) error {
	time.Sleep(time.Duration(r.readTime.Load()))
	return r.InmemStore.GetLog(index, log)
}

func (r *rig) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

func (r *rig) RequestVote(_ raft.ServerID, _ raft.ServerAddress, req *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	*resp = raft.RequestVoteResponse{Term: req.Term, Granted: true}
	return nil
}

func (r *rig) AppendEntries(_ raft.ServerID, _ raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	time.Sleep(ms)
	*resp = raft.AppendEntriesResponse{Term: req.Term, Success: true, LastLog: 1 << 40}
	if answer := r.answer.Load(); answer != nil {
		(*answer)(req, resp)
	}
	return nil
}

func (r *rig) answerWith(f func(*raft.AppendEntriesRequest, *raft.AppendEntriesResponse)) {
	r.answer.Store(&f)
}

var peer = raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte("b"), Addr: []byte("b")}

// follow runs f on a follower of b in term 2.
func follow(t *testing.T, f func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		broken := func(err error) { t.Errorf("a true fact was reported: %v", err) }
		r := &rig{T: t, InmemStore: raft.NewInmemStore(), loop: make(chan raft.RPC)}
		_, r.InmemTransport = raft.NewInmemTransport("a")
		conf, snapshots := raft.DefaultConfig(), raft.NewInmemSnapshotStore()
		conf.LocalID, conf.Logger = "a", hclog.New(&hclog.LoggerOptions{Output: &r.log, Level: hclog.Trace})
		r.must(raft.BootstrapCluster(conf, r, r, snapshots, r, raft.Configuration{Servers: []raft.Server{{ID: "a", Address: "a"}, {ID: "b", Address: "b"}}}))
		var err error
		r.raft, err = raft.NewRaft(conf, r, r, r, snapshots, r)
		r.must(err)
		defer func() { r.must(r.raft.Shutdown().Error()) }()
		r.facts = NewRaft(r.raft, broken)
		r.call(Heartbeat(peer, 2))
		f(r)
	})
}

// lead runs f on the leader of term 3.
func lead(t *testing.T, f func(*rig)) {
	t.Helper()
	follow(t, func(r *rig) {
		r.call(&raft.TimeoutNowRequest{RPCHeader: peer})
		time.Sleep(10 * ms)
		r.must(r.raft.Barrier(0).Error())
		f(r)
	})
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) call(req raft.WithRPCHeader) raft.RPCResponse {
	answer := make(chan raft.RPCResponse, 1)
	r.loop <- raft.RPC{Command: req, RespChan: answer}
	return <-answer
}

// idle reports whether the main loop takes a request just now.
func (r *rig) idle() bool {
	select {
	case r.loop <- raft.RPC{Command: Parcel("b", nil), RespChan: make(chan raft.RPCResponse, 1)}:
		return true
	default:
		return false
	}
}

// extend gives the follower n commands after the first entry, and commits the given index.
func (r *rig) extend(n int, commit uint64) raft.RPCResponse {
	req := &raft.AppendEntriesRequest{RPCHeader: peer, Term: 2, PrevLogEntry: 1, PrevLogTerm: 1, LeaderCommitIndex: commit}
	for i := range n {
		req.Entries = append(req.Entries, &raft.Log{Index: uint64(i) + 2, Term: 2})
	}
	return r.call(req)
}
