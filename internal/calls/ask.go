package calls

import (
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// maxAsking bounds the questions in flight to a peer, since their callers may give up and ask again.
const maxAsking = 8

// Ask carries a question that the host waits for, to a member. Unlike [Board.Own] it heeds no
// back-off, which may last a minute for a peer whose return the heartbeat layer cannot hear.
func (b *Board) Ask(to raft.Server, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	l := b.member(to.ID)
	if l == nil {
		return raftfacts.ErrNotSent
	}
	defer l.asking.Add(-1)
	if l.asking.Add(1) > maxAsking {
		return raftfacts.ErrNotSent
	}
	return b.appendEntries(l, kind{lane: queued}, nil, to, req, resp)
}
