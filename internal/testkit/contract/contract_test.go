package contract

import (
	"testing"

	"github.com/hashicorp/raft"
)

// A meddler is a transport that changes an append, or the answer to it, on the way.
type meddler struct {
	raft.Transport
	request func(*raft.AppendEntriesRequest)
	answer  func(*raft.AppendEntriesResponse)
	to      *Side
	accepts bool // the raft behind to
}

func (m meddler) AppendEntries(_ raft.ServerID, _ raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	req, answers := *args, make(chan raft.RPCResponse, 1)
	if m.request != nil {
		m.request(&req)
	}
	rpc := m.to.Receive(raft.RPC{Command: &req, RespChan: answers})
	rpc.Respond(&raft.AppendEntriesResponse{Success: m.accepts}, nil)
	*resp = *(<-answers).Response.(*raft.AppendEntriesResponse)
	if m.answer != nil {
		m.answer(resp)
	}
	return nil
}

func TestMonitorFindsEachBreachAndNothingElse(t *testing.T) {
	type request = raft.AppendEntriesRequest
	for name, c := range map[string]struct {
		meddler
		receiver raft.ServerID
		breach   bool
	}{
		"nothing is changed":          {meddler{accepts: true}, "b", false},
		"a success becomes a failure": {meddler{accepts: true, answer: func(r *raft.AppendEntriesResponse) { r.Success = false }}, "b", false},
		"the commit index is lowered": {meddler{request: func(r *request) { r.LeaderCommitIndex-- }}, "b", false},
		"the commit index is raised":  {meddler{request: func(r *request) { r.LeaderCommitIndex++ }}, "b", true},
		"an entry is skipped":         {meddler{request: func(r *request) { r.PrevLogEntry, r.Entries = 5, nil }}, "b", true},
		"an entry is changed":         {meddler{request: func(r *request) { r.Entries = []*raft.Log{{Index: 5, Term: 2, Data: []byte("y")}} }}, "b", true},
		"the term is changed":         {meddler{request: func(r *request) { r.Term++ }}, "b", true},
		"the sender is changed":       {meddler{request: func(r *request) { r.ID = []byte("c") }}, "b", true},
		"a heartbeat of no leader":    {meddler{request: func(r *request) { *r = request{RPCHeader: r.RPCHeader, Term: 2} }}, "b", true},
		"a success is invented":       {meddler{answer: func(r *raft.AppendEntriesResponse) { r.Success = true }}, "b", true},
		"another server succeeds":     {meddler{accepts: true}, "c", true},
	} {
		var m Monitor
		c.to = &Side{Monitor: &m, ID: c.receiver}
		from := &Side{Transport: c.meddler, Monitor: &m, ID: "a", On: func() bool { return true }}
		req := &request{
			RPCHeader: raft.RPCHeader{ID: []byte("a")}, Term: 2, PrevLogEntry: 4, PrevLogTerm: 2, LeaderCommitIndex: 3,
			Entries: []*raft.Log{{Index: 5, Term: 2, Data: []byte("x")}},
		}
		if err := from.AppendEntries("b", "", req, new(raft.AppendEntriesResponse)); err != nil {
			t.Fatal(err)
		}
		if found := m.Breaches(); (len(found) > 0) != c.breach {
			t.Errorf("%s: the breaches are %q", name, found)
		}
	}
}
