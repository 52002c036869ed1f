package scenario

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
)

func TestPoolTooSmallForTheCarrierIsWarnedOfOnce(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		pool     int
		rtt      time.Duration
		warnings int
	}{{0, ms, 1}, {1, ms, 1}, {2, ms, 0}, {2, 50 * ms, 1}, {3, 50 * ms, 0}} {
		t.Run(fmt.Sprint(tc.pool, "/", tc.rtt), func(t *testing.T) {
			harness.QuickOnlyIf(t, tc.pool == 0)
			t.Parallel()
			harness.Simulate(t, options{
				RTT:     tc.rtt,
				Network: func(_ *node, cfg *raft.NetworkTransportConfig) { cfg.MaxPool = tc.pool },
				Wrap: func(_ *node, inner *raft.NetworkTransport) raft.Transport {
					return struct{ *raft.NetworkTransport }{inner}
				},
			}, func(s *Sim) {
				wantNoWarning(s)
				for range 2 {
					blockUDP(s)
					time.Sleep(8 * time.Second)
					s.Net.HealAll()
					time.Sleep(2 * time.Second)
				}
				lines := slices.DeleteFunc(harness.Warnings(s.Incumbent), func(line string) bool { return !strings.Contains(line, "MaxPool") })
				if len(lines) != tc.warnings {
					s.Errorf("logged %q, want %d warnings", lines, tc.warnings)
				}
			})
		})
	}
}
