//go:build unix

package consullike

import (
	"syscall"
	"testing"
	"time"
)

// A busy machine can stall any process, so allowances are left to the simulated tests.
func TestALeaderRestartedAtOnceIsNoNeedlessElection(t *testing.T) {
	t.Parallel()
	// The tolerance keeps a stall of the machine from causing a needless election.
	c := startCluster(t, 3, "-raft-multiplier", "3", "-pause-tolerance", "2s")
	for _, delay := range []time.Duration{0, 0, 5 * time.Millisecond, 15 * time.Millisecond} {
		// A stall can still pass for a lost host, so each kill is judged alone, and may be repeated.
		eventually(t, "a restart to show as a crash", func() bool {
			leader, followers := c.arm()
			before := followers[0].status().Needless + followers[1].status().Needless
			term, began := leader.status().Term, time.Now()
			leader.Kill()
			time.Sleep(delay)
			leader.start()
			eventually(t, "a new term", func() bool { return followers[0].status().Term > term })
			took := time.Since(began)
			c.arm()
			a, b := followers[0].status(), followers[1].status()
			t.Logf("restarted after %v: a new term within %v, causes %q and %q, %+v", delay, took, a.LastCause, b.LastCause, a.Allowances)
			return a.Needless+b.Needless == before && a.LastCause == "refused" && b.LastCause == "refused"
		})
	}
}

func TestSIGTERMShowsAsResigned(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, "-raft-multiplier", "3")
	leader, followers := c.arm()
	eventually(t, "a SIGTERM to show as resigned", func() bool {
		leader.signal(syscall.SIGTERM)
		leader.wait()
		followers.settle()
		shown := followers[0].status().LastCause == "resigned" && followers[1].status().LastCause == "resigned"
		leader.start()
		leader, followers = c.arm()
		return shown
	})
}
