package scenario

import (
	"fmt"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func TestOnlyALeaderThatHandsOverCountsAsResigned(t *testing.T) {
	t.Parallel()
	transfer := func(s *Sim) { s.Must(s.Incumbent.Raft().LeadershipTransfer().Error()) }
	for name, tc := range map[string]struct {
		event    func(*Sim)
		resigned uint64
	}{
		"it shuts down":          {func(s *Sim) { s.Incumbent.Stop() }, 1},
		"it transfers":           {transfer, 1},
		"it transfers and stops": {func(s *Sim) { transfer(s); s.Incumbent.Stop() }, 1},
		"its disk is full":       {func(s *Sim) { s.Incumbent.Disk.Fail() }, 1},
		"it is killed":           {func(s *Sim) { s.Incumbent.Kill() }, 0},
		"its followers freeze":   {func(s *Sim) { s.Pause(6*time.Second, s.Followers()...) }, 0},
		"it hears no answer": {func(s *Sim) {
			for _, f := range s.Followers() {
				s.Net.Cut(f.Host, s.Incumbent.Host, simnet.Both)
			}
		}, 0},
	} {
		for _, opts := range []options{{Voters: 3}, {Voters: 5, RTT: 20 * ms}} {
			t.Run(fmt.Sprint(name, "/", opts.Voters), func(t *testing.T) {
				harness.QuickOnlyIf(t, opts.Voters == 3)
				t.Parallel()
				harness.Trials(t, 3, opts, func(s *Sim) {
					s.Steady()
					tc.event(s)
					s.Successor()
					time.Sleep(time.Second)
					for _, n := range s.Without(s.Incumbent) {
						status := n.Transport().Status()
						if status.Counters.Causes.Resigned != tc.resigned || (status.LastCause == heartbeat.CauseResigned) != (tc.resigned > 0) {
							s.Errorf("%s counts %+v, and the last cause is %q", n.ID, status.Counters.Causes, status.LastCause)
						}
					}
					if got := s.Incumbent.Transport().Status().Counters.Causes.Resigned; got > 0 {
						s.Errorf("the leader counts %d resignations of its own", got)
					}
				})
			})
		}
	}
}
