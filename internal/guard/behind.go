package guard

import (
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// A server that is behind may know only a past membership, in which it has a quorum that the group has not.
// Stock raft's timer gives the true leader time to reach such a server, so the guard does not make it stand sooner.

// A horizon is how far the leaders' appends have shown the group to be, in this run.
type horizon struct {
	shown     atomic.Bool
	committed atomic.Uint64
}

// note takes any append. A heartbeat shows nothing, and a leader that has just started knows of no commit.
func (h *horizon) note(req *raft.AppendEntriesRequest) {
	if req.LeaderCommitIndex > 0 {
		h.committed.Store(req.LeaderCommitIndex)
	}
	if req.LeaderCommitIndex > 0 || len(req.Entries) > 0 {
		h.shown.Store(true)
	}
}

// Behind reports whether this server lacks a committed entry, or has cause to fear that and has not been shown otherwise.
func (g *Guard) Behind() bool {
	if g.horizon.shown.Load() {
		return g.View().Raft.LastIndex() < g.horizon.committed.Load()
	}
	_, term := g.beats.fastPath()
	heardALeader := term > 1        // an inquiry may be of term 1, which has no leader
	return heardALeader || g.sole() // a sole voter may be a founder on an old or wiped disk
}

func (g *Guard) sole() bool { return raftfacts.Voters(g.View().Raft.Servers()) == 1 }
