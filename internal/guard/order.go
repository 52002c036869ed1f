package guard

import (
	"context"
	"errors"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// Raft does not bear every delay beside a snapshot. So entries, and the guard's own notices of a commit,
// are checked against the latest snapshot and offered in one step.

// order is what the guard knows of the latest snapshot that raft has taken since Attach.
type order struct {
	// turn is the lock for the rest. It is a channel because its holder waits for raft.
	turn chan struct{}
	// The leader of term has sent the snapshot, which ends at end.
	term, end uint64
	// Raft gets no notice of a commit until its commit index is beyond doubted. After a snapshot, raft can believe
	// in entries that it has deleted, and would panic. A leader's own append must first show that it does not.
	doubted uint64
}

// errOutrun refuses a snapshot that ends before the follower's log does. Raft would install it, and could delete
// the later entries, put a past membership back, or panic. The plugin's repeats and early elections make that likelier.
var errOutrun = errors.New("dynatune: this snapshot would undo later entries of the follower's log; the follower needs the leader's next one")

func (g *Guard) offerSnapshot(rpc raft.RPC, req *raft.InstallSnapshotRequest) {
	g.holding(g.order.turn, func() {
		// The leader has checked this too, unless its plugin is not on. But entries may have come since it asked.
		if g.On() && g.AwaitIdle(Patience{}) && req.LastLogIndex < g.View().Raft.LastIndex() {
			go g.turnAway(rpc, raft.RPCResponse{Error: errOutrun})
			return
		}
		g.offer(rpc, Patience{})
		if o, r := &g.order, g.View().Raft; r != nil && req.Term >= o.term { // raft refuses one of an earlier term
			o.term, o.end, o.doubted = req.Term, req.LastLogIndex, max(req.LastLogIndex, r.LastIndex())
		}
	})
}

// offerEntries refuses entries from before the end of their leader's snapshot, as raft does if it lacks the one before them.
// They may be late, from a connection that was given up. Raft would store them, and put their membership in the place of the snapshot's.
func (g *Guard) offerEntries(rpc raft.RPC, req *raft.AppendEntriesRequest) {
	g.holding(g.order.turn, func() {
		overtaken := req.Term == g.order.term && req.PrevLogEntry < g.order.end
		// A snapshot may fail, so raft is asked which it has, once its main loop is done with the latest.
		if overtaken && g.AwaitIdle(Patience{}) && req.PrevLogEntry < g.View().Raft.LastSnapshot() {
			rpc.Respond(&raft.AppendEntriesResponse{RPCHeader: g.header(), Term: g.term(), LastLog: req.PrevLogEntry, NoRetryBackoff: true}, nil)
			return
		}
		g.offer(rpc, Patience{})
	})
}

// Commit tells raft that its leader has committed one of that leader's own entries. Only package
// reads may call it, with what the leader has said. The notice is the empty append that the leader
// would send, and raft acts on it only if its log has that very entry. It is withdrawn when ctx ends.
func (g *Guard) Commit(ctx context.Context, leader raft.ServerID, addr []byte, entry raftfacts.Position) {
	req := raftfacts.Heartbeat(raft.RPCHeader{ProtocolVersion: g.Conf.ProtocolVersion, ID: []byte(leader), Addr: addr}, entry.Term)
	req.PrevLogEntry, req.PrevLogTerm, req.LeaderCommitIndex = entry.Index, entry.Term, entry.Index
	g.holding(g.order.turn, func() { // the notice is of no later term, so it needs no state lock
		if r := g.View().Raft; r.Follows(leader, entry.Term) && r.CommitIndex() > g.order.doubted {
			g.handle(req, Patience{Either: ctx.Done()})
		}
	})
}
