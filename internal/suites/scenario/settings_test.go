package scenario

import (
	"context"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// wantIneffective checks that a node's Status and its warnings each name exactly the
// given settings, with a reason that contains why.
func wantIneffective(s *Sim, n *node, why string, settings ...string) {
	s.Helper()
	found, lines := n.Transport().Status().Ineffective, harness.Warnings(n)
	if len(found) != len(settings) || len(lines) != len(settings) {
		s.Fatalf("%s reports %+v and logged %q, want %q", n.ID, found, lines, settings)
	}
	for i, setting := range settings {
		logged := strings.Contains(lines[i], "setting="+setting) && strings.Contains(lines[i], why)
		if found[i].Setting != setting || !strings.Contains(found[i].Reason, why) || !logged {
			s.Errorf("%s reports %+v and logged %q, want %s and %q", n.ID, found[i], lines[i], setting, why)
		}
	}
}

func TestSettingThatAnotherDefeatsIsReportedOnce(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		set      func(*dynatune.Config)
		why      string
		settings []string
	}{
		"no succession": {
			func(c *dynatune.Config) { c.DisableSuccession, c.PauseTolerance, c.Priority = true, 450*ms, -1 },
			"DisableSuccession", []string{"PauseTolerance", "Priority"},
		},
		"no succession, and so no early election": {
			func(c *dynatune.Config) { c.DisableSuccession, c.DisableEarlyElection = true, true },
			"DisableSuccession", []string{"DisableEarlyElection"},
		},
		"no succession, but a priority for Rebalance": {
			func(c *dynatune.Config) { c.DisableSuccession, c.Priority, c.Rebalance = true, 1, time.Second },
			"", nil,
		},
		"the paper's rule": {
			func(c *dynatune.Config) {
				c.Tuning, c.PauseTolerance = tuning.Paper(), 450*ms
				c.Tuning.Floor = 80 * ms
			},
			"tuning.Paper", []string{"PauseTolerance"},
		},
		"the fixed rule": {
			func(c *dynatune.Config) {
				c.Tuning, c.PauseTolerance = tuning.Fixed(), 450*ms
				c.Tuning.Floor, c.Tuning.FixedK, c.Tuning.Arrival, c.Tuning.MaxInterval = 80*ms, 3, 0.9, 50*ms
			},
			"tuning.Fixed", []string{"PauseTolerance", "Tuning.Arrival", "Tuning.Floor", "Tuning.FixedK"},
		},
		"a fixed K": {
			func(c *dynatune.Config) { c.Tuning.FixedK, c.Tuning.Arrival = 3, 0.9 },
			"FixedK", []string{"Tuning.Arrival"},
		},
		"settings that agree": {
			func(c *dynatune.Config) { c.Tuning, c.PauseTolerance, c.Priority = tuning.JitterOnly(), 450*ms, 1 },
			"", nil,
		},
	} {
		t.Run(name, func(t *testing.T) {
			harness.Simulate(t, options{Plugin: func(_ *node, cfg *dynatune.Config) { tc.set(cfg) }}, func(s *Sim) {
				time.Sleep(10 * time.Second)
				for _, n := range s.Nodes {
					wantIneffective(s, n, tc.why, tc.settings...)
				}
			})
		})
	}
}

// A faultyDial gives every node a PauseTolerance, and a Dial that fails while broken is set.
type faultyDial struct {
	fail   func(context.Context) error
	broken atomic.Bool
	calls  atomic.Int64
}

func (d *faultyDial) configure(n *node, cfg *dynatune.Config) {
	cfg.PauseTolerance = 450 * ms
	cfg.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
		if d.calls.Add(1); d.broken.Load() {
			return nil, d.fail(ctx)
		}
		return n.Host.DialContext(ctx, network, addr)
	}
}

func TestDialThatCannotReachTheLeaderIsReportedBeforeAnyPause(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(context.Context) error{
		"no route": func(context.Context) error { return syscall.EHOSTUNREACH },
		"rejected": func(context.Context) error { return syscall.ECONNREFUSED },
		"dropped":  func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() },
	} {
		t.Run(name, func(t *testing.T) {
			harness.QuickOnlyIf(t, name == "dropped")
			t.Parallel()
			dial := &faultyDial{fail: fail}
			dial.broken.Store(true)
			harness.Simulate(t, options{Plugin: dial.configure}, func(s *Sim) {
				for _, wait := range []time.Duration{12 * time.Second, 70 * time.Second} {
					time.Sleep(wait)
					for _, f := range s.Followers() {
						wantIneffective(s, f, string(s.Incumbent.Addr), "PauseTolerance")
					}
				}
				// Each of two followers tries three times, and then once a minute.
				if calls := dial.calls.Load(); calls != 2*4 {
					s.Errorf("%d dials", calls)
				}
				dial.broken.Store(false)
				time.Sleep(time.Minute)
				if slices.ContainsFunc(s.Nodes, func(n *node) bool { return len(n.Transport().Status().Ineffective) > 0 }) {
					s.Error("the report outlasts the fault")
				}
				s.Pause(400*ms, s.Incumbent)
				time.Sleep(time.Second)
				s.WantNoElection()
			})
		})
	}
}

func TestDialThatWorksIsCheckedOnceAndNotBlamedForADeadLeader(t *testing.T) {
	t.Parallel()
	dial := new(faultyDial)
	harness.Simulate(t, options{Plugin: dial.configure}, func(s *Sim) {
		if time.Sleep(30 * time.Second); dial.calls.Load() != 2 {
			s.Errorf("%d dials from two followers", dial.calls.Load())
		}
		// Leaders die before, during and after their followers' checks.
		for life := 3 * time.Second; life < 8*time.Second; life += 700 * ms {
			leader := s.Leader()
			leader.Crash()
			time.Sleep(time.Second)
			leader.Restart()
			time.Sleep(life - time.Second)
		}
		for _, n := range s.Nodes {
			wantIneffective(s, n, "")
		}
	})
}
