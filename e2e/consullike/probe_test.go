//go:build unix

package consullike

import (
	"net"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

// knock connects to the raft port, sends text, and hangs up with a FIN or a reset.
func (a *agent) knock(text string, reset bool) {
	a.t.Helper()
	conn, err := net.Dial("tcp", a.raft)
	check(a.t, err)
	defer conn.Close()
	if reset {
		check(a.t, conn.(*net.TCPConn).SetLinger(0))
	}
	if text != "" {
		_, err = conn.Write([]byte(text))
		check(a.t, err)
	}
}

func TestProbesAreNotLogged(t *testing.T) {
	t.Parallel()
	ca := issue(t, nil)
	for name, flags := range map[string][]string{"plain": nil, "TLS": tlsFlags(ca, issue(t, ca))} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := startCluster(t, 1, append(flags, "-log-level", "trace")...)[0]
			before := len(a.Output())
			a.knock("", false)
			a.knock("", true)
			a.freeze() // The next two wait in the accept queue.
			a.knock("", false)
			a.knock("", true)
			a.thaw()

			// A stranger is still logged. It is accepted after the probes.
			const refusal = "refused a connection to the raft port"
			a.knock("GET / HTTP/1.0\r\n\r\n", false)
			a.awaitOutput(refusal)
			a.signal(syscall.SIGTERM)
			a.wait()
			lines := regexp.MustCompile(`(?im)^.*(connection|accept|decode|tls|EOF).*$`).FindAllString(a.Output()[before:], -1)
			if len(lines) != 1 || !strings.Contains(lines[0], refusal) || strings.Contains(lines[0], "reset") {
				t.Errorf("want one line, about the stranger; got %q", lines)
			}
		})
	}
}

func TestStatusSaysWhyALeaderWasSuspected(t *testing.T) {
	t.Parallel()
	// The tolerance is above what can be learned, which is raft's lease of 1.5 s.
	const tolerance = 2 * time.Second
	c := startCluster(t, 3, "-raft-multiplier", "3", "-pause-tolerance", tolerance.String())
	leader, _ := c.arm()
	if got := leader.status().Allowances.Pause; got != tolerance {
		t.Errorf("the pause allowance is %v, want %v", got, tolerance)
	}

	// On a busy machine a probe can be too late to count, so each fault is repeated until it shows.
	eventually(t, "a kill to show as refused", func() bool {
		leader, followers := c.arm()
		leader.Kill()
		defer leader.start()
		followers.settle()
		return slices.ContainsFunc(followers, func(a *agent) bool {
			s := a.status()
			return s.LastCause == "refused" && s.Causes.Refused > 0
		})
	})
	eventually(t, "a freeze to show as paused, and the election as needless", func() bool {
		leader, followers := c.arm()
		leader.freeze()
		next, _ := followers.settle()
		leader.thaw()
		c.settle()
		s := next.status()
		return s.LastCause == "paused" && s.Causes.Paused > 0 && s.Needless > 0
	})
}
