//go:build unix

package consullike

import (
	"strings"
	"syscall"
	"testing"
)

func TestSIGTERMDrainsAndSaysWhatIsMissing(t *testing.T) {
	t.Parallel()
	const warning = "stopping all the same"
	// The tolerance keeps a stall of the machine from causing an election.
	c := startCluster(t, 3, "-raft-multiplier", "3", "-pause-tolerance", "2s")
	first, rest := c.arm()
	first.signal(syscall.SIGTERM)
	if code := first.wait(); code != 0 || strings.Contains(first.output(), warning) {
		t.Errorf("with all three up, the leader exited with code %d after logging %q", code, first.output())
	}

	second, _ := rest.settle()
	second.signal(syscall.SIGTERM)
	if code := second.wait(); code != 0 || !strings.Contains(second.output(), warning) || !strings.Contains(second.output(), first.name+" does not answer") {
		t.Errorf("with one down, the leader exited with code %d after logging %q", code, second.output())
	}
}
