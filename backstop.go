package dynatune

import (
	"errors"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/backstop"
)

var errBlamed = errors.New("the backstop has switched the plugin off, since a quorum answered and still nothing committed")

// tendBackstop switches the plugin off while it may be why nothing commits, and on again after.
func (t *Transport) tendBackstop(s state, now time.Time) {
	if s.mode != ModeOn && s.blamed == nil {
		return
	}
	_, leader := s.raft.LeaderWithID()
	view := backstop.View{
		Self: string(t.cfg.Raft.LocalID), Term: s.raft.CurrentTerm(), Led: leader != "",
		Committed: s.raft.CommitIndex(), Timeout: s.watcher.timeouts().Election,
		// A leader's first act is to store an entry.
		Able: func() bool { return t.loop.Idle() && (s.reign == nil || s.raft.LastLog().Term >= s.reign.Term()) },
	}
	for _, server := range s.servers {
		if server.Suffrage == raft.Voter {
			view.Voters = append(view.Voters, string(server.ID))
		}
	}
	var blamed error
	switch engaged := t.backstop.Step(now, view); {
	case engaged == (s.blamed != nil):
		return
	case engaged:
		blamed = errBlamed
		t.log.Warn("backstop: running as stock raft, since a quorum has answered for several election time-outs and nothing has committed; "+
			"this may be a fault in the plugin, so please report it", "term", view.Term)
	default:
		t.log.Info("a leader has been steady, so the plugin is no longer kept off", "leader", leader, "term", view.Term)
	}
	t.noteBackstop(blamed != nil, view.Term, now)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.state.blamed = blamed
	t.applyMode()
}
