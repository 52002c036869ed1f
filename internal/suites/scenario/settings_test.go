package scenario

import (
	"strings"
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
