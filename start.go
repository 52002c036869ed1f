package dynatune

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// start tells the layer what raft has stored, and so lets the first election come early.
func (t *Transport) start(r *raftfacts.Raft) {
	if t.cfg.DisableEarlyElection {
		t.driver.Bar(time.Now().Add(t.cfg.Raft.HeartbeatTimeout))
	}
	if r.MayBeRecovered() {
		t.layer.Recovered()
	}
	t.layer.Start(r.CurrentTerm(), !t.cfg.DisableEarlyElection && !t.cfg.DisableSuccession)
}
