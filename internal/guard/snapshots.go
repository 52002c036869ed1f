package guard

import (
	"cmp"
	"io"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// An Arrival is a snapshot on its way in. Raft's main loop does nothing else until it has
// read the last byte, and a sender that has lost power never sends that.
type Arrival struct {
	Term uint64
	// Copied is closed once the stream has ended.
	Copied chan struct{}
	// Waiting is when the read that is under way began, or nil.
	Waiting atomic.Pointer[time.Time]
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func (g *Guard) routeSnapshot(rpc raft.RPC, req *raft.InstallSnapshotRequest) {
	on, term := g.On(), g.term()
	if on && req.Term < term { // raft would read all of it, only to refuse it
		go g.turnAway(rpc, raft.RPCResponse{Response: &raft.InstallSnapshotResponse{Term: term}})
		return
	}
	if req.SnapshotVersion >= raft.SnapshotVersionMin && req.SnapshotVersion <= raft.SnapshotVersionMax {
		g.heard(req.ID, req.Term)
		if on {
			rpc = g.throughPipe(rpc, req.Term)
		}
		if g.adviser.Admit(Request{Snapshot: req}) { // one that is not goes to raft too, since only raft drains the stream
			defer g.adviser.Taken()
		}
	}
	g.offerSnapshot(rpc, req)
}

// throughPipe returns rpc with a stream that the adviser can cut off. Raft discards a snapshot that ends in an error.
func (g *Guard) throughPipe(rpc raft.RPC, term uint64) raft.RPC {
	a, answer := &Arrival{Term: term, Copied: make(chan struct{})}, make(chan raft.RPCResponse, 1)
	out, in := io.Pipe()
	// Nothing waits for these goroutines, since the first may read from a dead connection for as long as that lasts.
	go func() {
		_, err := io.Copy(in, readerFunc(func(p []byte) (int, error) {
			now := time.Now()
			a.Waiting.Store(&now)
			defer a.Waiting.Store(nil)
			return rpc.Reader.Read(p)
		}))
		in.CloseWithError(err)
		close(a.Copied)
		select {
		case resp := <-answer:
			g.turnAway(rpc, resp)
		case <-g.closed:
		}
	}()
	g.arrivals.Add(1)
	go func() {
		defer g.arrivals.Add(-1)
		if err := g.adviser.Arriving(a); err != nil {
			in.CloseWithError(err)
		}
	}()
	return raft.RPC{Command: rpc.Command, Reader: out, RespChan: answer}
}

// InstallSnapshot is that of [raft.Transport].
func (g *Guard) InstallSnapshot(id raft.ServerID, target raft.ServerAddress, req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	t := g.termOf(req.Term)
	if t == nil {
		return g.inner.InstallSnapshot(id, target, req, resp, data)
	}
	r, at := Request{Peer: id, Snapshot: req}, raft.Server{ID: id, Address: target}
	t.steward.Sending(r)
	if err := t.Refusal(); err != nil { // raft may have stepped back only because its answers were withheld
		return err
	}
	// Raft installs a snapshot even over a newer state, and its answer names no sender. So the guard first asks who is there, and where its log ends.
	if t.Guarded() {
		at = g.link.Seat(at)
		var who raft.AppendEntriesResponse
		err := g.inner.AppendEntries(at.ID, at.Address, raftfacts.Inquiry(g.Conf.ProtocolVersion, 1), &who)
		if err = cmp.Or(err, checkSender(id, &who)); err != nil {
			return err
		}
		if req.LastLogIndex < who.LastLog {
			return errOutrun
		}
	}
	// No adviser can repeat this call or give it up, since it might then arrive behind later entries.
	err := g.inner.InstallSnapshot(at.ID, at.Address, req, resp, readerFunc(func(p []byte) (int, error) {
		t.steward.Load(req.Size)
		return data.Read(p)
	}))
	if err != nil {
		return err
	}
	answer := raft.AppendEntriesResponse{Term: resp.Term, Success: resp.Success}
	err = cmp.Or(t.steward.Answered(r, answer), t.pass(r, &answer, nil))
	resp.Success = answer.Success
	return err
}
