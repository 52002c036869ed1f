package scenario

import (
	"bytes"
	"encoding/gob"
	"fmt"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func TestHungLogStoreEndsTheTermAndASlowOneDoesNot(t *testing.T) {
	t.Parallel()
	stall := func(limit time.Duration) options {
		return options{Plugin: func(_ *node, cfg *dynatune.Config) { cfg.StallTimeout = limit }}
	}
	const never = 30 * time.Second
	for name, tc := range map[string]struct {
		opts        options
		least, most time.Duration
	}{
		"default":      {options{}, 5 * time.Second, 8 * time.Second},
		"shorter":      {stall(2 * time.Second), 2 * time.Second, 3 * time.Second},
		"switched off": {stall(-1), never, never},
		"stock":        {options{Stock: true}, never, never},
	} {
		t.Run(name, func(t *testing.T) {
			harness.QuickOnlyIf(t, name == "shorter")
			harness.Trials(t, 2, tc.opts, func(s *Sim) {
				s.Busy()
				s.Incumbent.Disk.Hang()
				time.Sleep(10 * ms)
				if took, _ := s.AwaitWrite(never); took < tc.least-10*ms || took > tc.most {
					s.Errorf("writes resumed after %v, want %v to %v", took, tc.least, tc.most)
				}
				if tc.most < never {
					wantDeposed(s, s.Incumbent.Disk.Repair)
					wantEqualState(s)
				}
			})
		})
	}
	t.Run("slow stores", func(t *testing.T) {
		harness.NeedsFullRun(t)
		harness.Trials(t, 3, options{}, func(s *Sim) {
			for _, n := range s.Nodes {
				n.Disk.SetLatency(400 * ms)
			}
			s.Busy()
			time.Sleep(30 * time.Second)
			s.WantNoElection()
		})
	})
	// Raft picks at random between the next write and the plugin's probe.
	t.Run("a slow store under a backlog", func(t *testing.T) {
		harness.Trials(t, 3, stall(2*time.Second), func(s *Sim) {
			s.Incumbent.Disk.SetLatency(900 * ms)
			s.WriteEvery(300 * ms)
			time.Sleep(20 * time.Second)
			s.WantNoElection()
		})
	})
	// This fails if a later raft changes the size of its queue to the state machine.
	t.Run("a slow state machine", func(t *testing.T) {
		harness.NeedsFullRun(t)
		harness.Simulate(t, options{}, func(s *Sim) {
			for _, n := range s.Nodes {
				n.FSM().Hang(12 * time.Second)
			}
			s.Busy()
			time.Sleep(15 * time.Second)
			s.WantNoElection()
		})
	})
	t.Run("a long restore", func(t *testing.T) {
		harness.Simulate(t, options{}, func(s *Sim) {
			var image bytes.Buffer
			s.Must(gob.NewEncoder(&image).Encode(struct{ Values map[string]string }{map[string]string{"k": "restored"}}))
			s.Incumbent.FSM().RestoreTime = 20 * time.Second
			s.Must(s.Incumbent.Watcher().Restore(&raft.SnapshotMeta{Version: 1, Size: int64(image.Len())}, &image, 0))
			s.WantNoElection()
		})
	})
}

// Raft checks its lease on the main loop, so a leader whose loop is blocked does
// not step down. Its datagrams must not keep the followers loyal.
func TestHungLeaderThatIsCutOffIsReplaced(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*Sim){
		"hung disk, inbound dropped": func(s *Sim) {
			s.Incumbent.Disk.Hang()
			for _, f := range s.Followers() {
				s.Net.Cut(f.Host, s.Incumbent.Host, simnet.Both)
			}
		},
		"stuck state machine, TCP blocked": func(s *Sim) {
			s.Incumbent.FSM().Hang(time.Minute)
			time.Sleep(1500 * ms) // until its queue is full
			s.Net.Isolate(s.Incumbent.Host, simnet.TCP)
		},
	} {
		for _, limit := range []time.Duration{0, -1} {
			t.Run(fmt.Sprint(name, "/", limit), func(t *testing.T) {
				harness.QuickOnlyIf(t, limit == 0)
				t.Parallel()
				opts := options{Plugin: func(_ *node, cfg *dynatune.Config) { cfg.StallTimeout = limit }}
				plugin, _ := harness.Versus(t, 3, opts, func(s *Sim) time.Duration {
					s.Busy()
					fault(s)
					_, took := s.Successor()
					return took
				})
				if plugin.Max() > 2*time.Second { // stock's mean
					t.Errorf("a new leader took up to %v", plugin.Max())
				}
			})
		}
	}
}

func TestLongReplayIsNotTakenForAHang(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		entries int
		read    time.Duration
		hung    bool
	}{"slow reads": {5000, 2 * ms, false}, "reads that hang": {100, time.Hour, true}} {
		t.Run(name, func(t *testing.T) {
			harness.QuickOnlyIf(t, tc.hung)
			harness.Simulate(t, options{}, func(s *Sim) {
				for i := range tc.entries {
					s.Incumbent.Raft().Apply(fmt.Appendf(nil, "k=%d", i), 0)
				}
				s.Must(s.Incumbent.Raft().Barrier(0).Error())
				for _, n := range s.Nodes {
					n.Kill()
				}
				for _, n := range s.Nodes {
					n.Restart()
					if !tc.hung {
						n.Disk.SetReadLatency(tc.read)
					}
				}
				election, _ := s.Successor()
				s.Incumbent, s.IncumbentTerm = election.Node, election.Term
				if !tc.hung {
					time.Sleep(30 * time.Second)
					s.WantNoElection()
					return
				}
				time.Sleep(ms / 2) // its first appends have left
				s.Incumbent.Disk.SetReadLatency(40 * time.Second)
				if _, took := s.Successor(); took > 15*time.Second {
					s.Errorf("it was replaced after %v", took)
				}
			})
		})
	}
}
