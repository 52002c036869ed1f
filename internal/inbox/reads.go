package inbox

import (
	"context"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

func (b *Inbox) routeParcel(rpc raft.RPC, from string, content []byte) {
	later := func(answer []byte) { b.respond(rpc, raft.RPCResponse{Response: raftfacts.Receipt(b.self(), answer)}) }
	if !b.cfg.Question(from, content, later) {
		rpc.Respond(raftfacts.Receipt(b.self(), b.cfg.Parcel(from, content)), nil)
	}
}

// Commit tells raft that its leader has committed one of that leader's own entries. The notice
// is of no later term than raft's, so it needs no state lock. It is withdrawn when ctx ends.
func (b *Inbox) Commit(ctx context.Context, leader raft.ServerID, addr []byte, entry raftfacts.Position) {
	r := b.raft.Load()
	if _, id := r.LeaderWithID(); id == leader && r.State() == raft.Follower && r.CurrentTerm() == entry.Term {
		header := raft.RPCHeader{ProtocolVersion: b.cfg.Header.ProtocolVersion, ID: []byte(leader), Addr: addr}
		b.cfg.Loop.Call(raftfacts.CommitNotice(header, entry), raftfacts.Patience{Either: ctx.Done()})
	}
}
