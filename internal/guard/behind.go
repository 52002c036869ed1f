package guard

import "github.com/raftdynatune/raft-dynatune/internal/raftfacts"

// A server that is behind may know only a past membership, in which it has a quorum that the group has not.
// Stock raft's timer gives the true leader time to reach such a server, so the guard does not make it stand sooner.

// Behind reports whether this server lacks a committed entry, or has cause to fear that and has not been shown otherwise.
func (g *Guard) Behind() bool {
	if committed := g.committed.Load(); committed > 0 {
		return g.View().Raft.LastIndex() < committed
	}
	_, term := g.beats.fastPath()
	heardALeader := term > 1        // an inquiry may be of term 1, which has no leader
	return heardALeader || g.Sole() // a sole voter may be a founder on an old or wiped disk
}

// Sole reports whether the group has one voter.
func (g *Guard) Sole() bool { return raftfacts.Voters(g.View().Raft.Servers()) == 1 }
