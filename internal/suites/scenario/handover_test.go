package scenario

import (
	"bytes"
	"encoding/gob"
	"io"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
)

// From outside, a snapshot that is slow to open looks the same as one that cannot be opened.
func TestStallTimeoutCoversASnapshotThatIsSlowToOpen(t *testing.T) {
	t.Parallel()
	opts := options{
		Voters: 4,
		Raft:   func(_ *node, conf *raft.Config) { conf.TrailingLogs = 5 },
		Plugin: func(_ *node, cfg *dynatune.Config) { cfg.StallTimeout = 5 * time.Second },
	}
	harness.Trials(t, 1, opts, func(s *Sim) {
		s.Steady()
		behind, lost := s.Followers()[0], s.Followers()[1]
		behind.Kill()
		time.Sleep(time.Second)
		for _, n := range s.Without(behind) {
			s.Must(n.Raft().Snapshot().Error())
			n.SetSnapshotOpenTime(3 * time.Second)
		}
		behind.Restart()
		lost.Kill()
		s.Outage()
		s.WantNoElection()
	})
}

// After a restore every follower needs the new snapshot, and no other server has it.
func TestRestoreWhoseSnapshotIsSlowToOpenKeepsTheLeader(t *testing.T) {
	t.Parallel()
	t.Run("by raft's own method", func(t *testing.T) {
		wantQuietRestore(t, func(s *Sim) restorer { return s.Incumbent.Raft() })
	})
	t.Run("one follower gets it later", func(t *testing.T) {
		wantQuietRestore(t, func(s *Sim) restorer {
			late := s.Follower()
			late.Kill()
			time.AfterFunc(slowOpen+slowRestore+700*ms, late.Restart) // the leader first restores its own state
			return s.Incumbent.Watcher()
		})
	})
}

const slowOpen, slowRestore = 2500 * ms, time.Second

type restorer interface {
	Restore(meta *raft.SnapshotMeta, reader io.Reader, timeout time.Duration) error
}

func wantQuietRestore(t *testing.T, prepare func(*Sim) restorer) {
	harness.Trials(t, 2, options{RestoreTime: slowRestore}, func(s *Sim) {
		var image bytes.Buffer
		s.Must(gob.NewEncoder(&image).Encode(struct{ Values map[string]string }{map[string]string{"k": "restored"}}))
		s.Incumbent.SetSnapshotOpenTime(slowOpen)
		s.Must(prepare(s).Restore(&raft.SnapshotMeta{Version: 1, Size: int64(image.Len())}, &image, 0))
		s.Must(s.Incumbent.Write("k", "v", time.Second))
		time.Sleep(time.Second)
		s.WantNoElection()
		wantNoWarning(s)
	})
}

// With a long CommitTimeout, raft sends nothing to a follower that lacks nothing.
func TestBusyStateMachineAndIdleFollowersKeepTheLeader(t *testing.T) {
	t.Parallel()
	rare := func(_ *node, conf *raft.Config) { conf.CommitTimeout = 30 * time.Second }
	harness.Trials(t, 2, options{RTT: 40 * ms, Raft: rare}, func(s *Sim) {
		s.Busy()
		s.Incumbent.FSM().Hang(5 * time.Second)
		time.Sleep(7 * time.Second)
		s.WantNoElection()
		wantNoWarning(s)
	})
}
