package compared

import (
	"math"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// A hold is a time for which the plugin has kept a snapshot back.
type hold struct{ began, ended time.Time }

// A holdTimer is an inner transport that notes those. The plugin asks who is at an address as soon as it lets a snapshot go.
type holdTimer struct {
	*raft.NetworkTransport
	node *node
	rec  *recorder
}

func (h holdTimer) AppendEntries(id raft.ServerID, at raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if req.Term == 1 && req.PrevLogEntry == math.MaxUint64 {
		h.rec.mu.Lock()
		h.rec.holds = append(h.rec.holds, hold{h.node.SnapshotOpened(), time.Now()})
		h.rec.mu.Unlock()
	}
	return h.NetworkTransport.AppendEntries(id, at, req, resp)
}

// withoutCommitsInHolds returns the time since a mark in which a snapshot was held and nothing committed.
// No hold may outlast a dial and a call on the inner transport.
func (s *stage) withoutCommitsInHolds(from mark) (longest time.Duration) {
	s.mu.Lock()
	holds := s.holds
	s.mu.Unlock()
	for _, h := range holds {
		if h.began.Before(from.at) {
			h.began = from.at
		}
		if held := h.ended.Sub(h.began); held > 0 && held <= 2*simcluster.IOTimeout {
			longest = max(longest, min(held, s.outage(h.began, h.ended)))
		}
	}
	return longest
}
