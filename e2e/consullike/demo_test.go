//go:build unix

package consullike

import (
	"math"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/consul/api"
)

// runDemo returns the demo, and a check that its files are gone.
func runDemo(t *testing.T, flags ...string) (*process, func()) {
	tmp := t.TempDir()
	// A token meant for other agents must not get in the demo's way.
	p := run(t, []string{"TMPDIR=" + tmp, "CONSUL_LIKE_TOKEN=other"}, append([]string{"demo"}, flags...)...)
	return p, func() {
		t.Helper()
		if left, err := os.ReadDir(tmp); err != nil || len(left) > 0 {
			t.Errorf("the demo left %v, %v", left, err)
		}
	}
}

// served waits for demo -serve, and returns its agents' addresses and PIDs.
func served(p *process) (addrs []string, pids []int) {
	p.t.Helper()
	p.awaitOutput("Ctrl-C")
	for _, m := range regexp.MustCompile(`http://(\S+)  PID (\d+)`).FindAllStringSubmatch(p.Output(), -1) {
		pid, _ := strconv.Atoi(m[2])
		addrs, pids = append(addrs, m[1]), append(pids, pid)
	}
	return addrs, pids
}

func wantClosed(t *testing.T, addrs []string) {
	t.Helper()
	for _, addr := range addrs {
		if conn, err := net.Dial("tcp", addr); err == nil {
			conn.Close()
			t.Errorf("the agent at %s is still there", addr)
		}
	}
}

func TestDemoReportsBothClusters(t *testing.T) {
	t.Parallel()
	p, wantClean := runDemo(t, "-freezes", "1")
	if code := p.wait(); code != 0 {
		t.Fatalf("exit code %d", code)
	}
	wantClean()
	for _, want := range []string{
		// Stock raft cannot notice a silent leader in much under a second.
		`freeze: writes down, median +(9\d\d|\d{4,}) ms +\d+ ms`,
		`(?s)Stock.*froze n.*killed n.*paused n.*restarted all, n.*With dynatune\n.*froze n.*killed n.*paused n.*restarted all, n`,
		`kill: writes down, median +\d+ ms +[\d.]+ ms`,
		`pause: elections +\d+ +\d+`,
		`restart of all: writes down +\d{4,} ms +\d+ ms`,
		`election time-out Et +1000 ms +\d+ ms`,
		`[\d.]+ times as fast`,
	} {
		if !regexp.MustCompile(want).MatchString(p.Output()) {
			t.Errorf("no match for %s", want)
		}
	}
}

func TestDemoServesASlowNetwork(t *testing.T) {
	t.Parallel()
	const rtt = 100 * time.Millisecond
	p, wantClean := runDemo(t, "-serve", "-freezes", "0", "-nodes", "4", "-rtt", rtt.String(), "-loss", "1%")
	addrs, _ := served(p)
	if len(addrs) != 4 {
		t.Fatalf("agents at %q, want four", addrs)
	}
	fastest := func(q *api.QueryOptions) time.Duration {
		best := time.Duration(math.MaxInt64)
		for _, addr := range addrs {
			_, meta, err := newClient(t, addr, "").KV().Get("greeting", q)
			check(t, err)
			best = min(best, meta.RequestTime)
		}
		return best
	}
	if took := fastest(&api.QueryOptions{RequireConsistent: true}); took < rtt {
		t.Errorf("a consistent read took %v, so it asked no other node", took)
	}
	eventually(t, "a read under the lease, with no round trip", func() bool { return fastest(nil) < rtt })

	p.signal(syscall.SIGINT)
	if code := p.wait(); code != 0 {
		t.Errorf("exit code %d", code)
	}
	wantClean()
	wantClosed(t, addrs)
}

func TestInterruptedDemoLeavesNothing(t *testing.T) {
	t.Parallel()
	p, wantClean := runDemo(t)
	p.awaitOutput("took over")
	out, err := exec.Command("pgrep", "-P", strconv.Itoa(p.PID())).Output()
	check(t, err)
	children := strings.Fields(string(out))
	if len(children) != 4 {
		t.Errorf("the demo's children are %q, want three agents and the clean-up process", children)
	}

	p.signal(syscall.SIGINT)
	p.wantRefusal("interrupted")
	wantClean()
	for _, child := range children {
		if pid, _ := strconv.Atoi(child); syscall.Kill(pid, 0) == nil {
			t.Errorf("process %d is still there", pid)
		}
	}
}

func TestKilledDemoLeavesNothing(t *testing.T) {
	t.Parallel()
	p, wantClean := runDemo(t, "-serve", "-freezes", "0")
	addrs, pids := served(p)
	check(t, syscall.Kill(pids[0], syscall.SIGSTOP))
	p.Kill() // It waits for the clean-up process too, which shares the demo's output.
	wantClean()
	wantClosed(t, addrs)
}
