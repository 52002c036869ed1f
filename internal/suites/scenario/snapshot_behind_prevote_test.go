package scenario

import (
	"testing"
	"time"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
)

// A pre-vote that comes within HeartbeatTimeout of the leader's last request blocks the pump.
func TestSnapshotOfALostLeaderIsCutOffAfterAnEarlyPreVote(t *testing.T) {
	opts := options{Raft: trailing(5), SnapshotSize: 6 * 4 * slowLink, Plugin: func(_ *node, cfg *dynatune.Config) { cfg.DisableSuccession = true }}
	harness.Trials(t, 6, opts, func(s *Sim) {
		beginSnapshot(s, 4*slowLink)
		time.Sleep(s.Between(0, 3*time.Second))
		s.Incumbent.Crash()
		took, ok := s.AwaitWrite(2 * time.Minute)
		if s.Log(took); !ok {
			s.Error("nothing commits")
		}
	})
}
