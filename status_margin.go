package dynatune

import (
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// addMargins fills in the peers' lags and the failure tolerance, as far as this node knows them.
func (s *Status) addMargins(cur state, layer heartbeat.Status) {
	if s.State == raft.Leader && cur.reign != nil {
		progress := cur.raft.Progress()
		s.FailureTolerance, s.FailureToleranceKnown = cur.reign.FailureTolerance(progress)
		for i, p := range s.Peers {
			s.Peers[i].Lag, s.Peers[i].LagKnown = cur.reign.Lag(p.ID, progress)
		}
		return
	}
	if s.State != raft.Follower || s.Leader == "" {
		return
	}
	for i, p := range s.Peers {
		s.Peers[i].LagKnown = p.ID == s.Leader && p.Path != PathNone
		if p.ID == s.Leader && layer.Peers[i].Reachable && layer.Term == s.Term {
			s.FailureTolerance, s.FailureToleranceKnown = layer.FailureTolerance, layer.FailureToleranceKnown
		}
	}
}

// shareTolerance has a leader's heartbeats tell the followers what only it can know.
func (t *Transport) shareTolerance(s state) {
	if s.reign == nil {
		return
	}
	if voters, known := s.reign.FailureTolerance(s.raft.Progress()); known {
		t.layer.SetFailureTolerance(voters)
	}
}
