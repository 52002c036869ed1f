//go:build unix

package consullike

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"
)

var returnRounds = flag.Int("return-rounds", 0, "measure the outage when a follower has just returned and the other dies, this many `times`")

// TestKillAfterAReturn measures how soon a restarted follower counts for the quorum, beside
// stock raft. Its times depend on the machine, so it only logs them.
func TestKillAfterAReturn(t *testing.T) {
	if *returnRounds <= 0 {
		t.Skip("a measurement: ask for it with -return-rounds N -v")
	}
	const down, up = 12 * time.Second, time.Second
	for _, plugin := range []bool{true, false} {
		t.Run(fmt.Sprint("plugin ", plugin), func(t *testing.T) {
			t.Parallel()
			var outages []time.Duration
			for round := range *returnRounds {
				t.Run(fmt.Sprint("round ", round+1), func(t *testing.T) {
					leader, followers := startCluster(t, 3, "-raft-multiplier", "1", fmt.Sprint("-dynatune=", plugin)).settle()
					write := func(d time.Duration) {
						for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(30 * time.Millisecond) {
							leader.put("load", "v")
						}
					}
					write(up)
					followers[0].Kill()
					write(down)
					followers[0].start()
					write(up)
					began := time.Now()
					followers[1].Kill()
					// With stock raft the request can time out first.
					eventually(t, "a write", func() bool { return leader.do("PUT", "/v1/kv/after", "v").body == "true" })
					outages = append(outages, time.Since(began).Round(100*time.Microsecond))
				})
			}
			if len(outages) > 0 {
				t.Logf("median outage %v, longest %v, of %v", median(outages), slices.Max(outages), outages)
			}
		})
	}
}
