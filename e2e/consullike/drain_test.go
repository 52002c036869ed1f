//go:build unix

package consullike

import (
	"strings"
	"syscall"
	"testing"
)

// undrained is what an agent logs if it stops although Drain has failed.
const undrained = "stopping all the same"

func TestSIGTERMDrainsAndSaysWhatIsMissing(t *testing.T) {
	t.Parallel()
	// The tolerance keeps a stall of the machine from causing an election.
	c := startCluster(t, 3, "-raft-multiplier", "3", "-pause-tolerance", "2s")
	first, rest := c.arm()
	first.signal(syscall.SIGTERM)
	if code := first.wait(); code != 0 || strings.Contains(first.Output(), undrained) {
		t.Errorf("with all three up, the leader exited with code %d after logging %q", code, first.Output())
	}

	second, _ := rest.settle()
	second.signal(syscall.SIGTERM)
	if code := second.wait(); code != 0 || !strings.Contains(second.Output(), undrained) || !strings.Contains(second.Output(), first.name+" does not answer") {
		t.Errorf("with one down, the leader exited with code %d after logging %q", code, second.Output())
	}
}

func TestUpgradeConsulLikeDrainsAmongEarlierReleases(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, from release) {
		released, current := from.builds(t, "consul-like")
		s := startAgents(t, released, key, "-raft-multiplier", "3")
		s.ready()
		l := startWrites(t, s, "k") // An earlier leader cannot be asked to write.
		upgraded := s.cluster[0]
		upgraded.Kill()
		s.launch(0, current)
		makeLeader(t, s, 0)
		upgraded.terminate()
		if strings.Contains(upgraded.Output(), undrained) {
			t.Errorf("the leader logged %q", upgraded.Output())
		}

		s.launch(0, current)
		s.ready()
		l.stop()
		s.cluster[1].Kill()
		if upgraded.terminate(); !strings.Contains(upgraded.Output(), s.cluster[1].name+" does not answer") {
			t.Errorf("with one down, it logged %q", upgraded.Output())
		}
	})
}
