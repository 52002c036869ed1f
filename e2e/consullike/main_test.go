//go:build unix

package consullike

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
)

// patience bounds every wait. No test asserts that anything is fast.
const patience = 40 * time.Second

// root is the checkout.
const root = "../.."

// binary is consul-like, built from the checkout.
var binary string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "consul-like-e2e-")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "consul-like")
	if err := compile(root, "consul-like", binary); err != nil {
		panic(err)
	}
	defer func() { stopBrowser() }()
	m.Run()
}

// compile builds a sample in its own module, so that it has the dependencies
// that users get.
func compile(module, sample, program string, tags ...string) error {
	info, _ := debug.ReadBuildInfo()
	race := slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
	build := exec.Command("go", "build", fmt.Sprint("-race=", race), "-tags", strings.Join(tags, ","), "-o", program, "./example/"+sample)
	build.Dir = module
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("build %s: %w\n%s", sample, err, out)
	}
	return nil
}

var compileHooked = sync.OnceValue(func() error { return compile(root, "consul-like", binary+"-hooked", "e2ehooks") })

// hookedBinary returns consul-like with the hooks that stall its disk and replace its members' answers.
func hookedBinary(t *testing.T) string {
	check(t, compileHooked())
	return binary + "-hooked"
}

// A process is one run of a sample, named by the path of its program. What goes wrong with it fails the test.
type process struct {
	*demo.Process
	t   *testing.T
	log logbuf.Buffer
}

func run(t *testing.T, env []string, args ...string) *process {
	t.Helper()
	return runProgram(t, binary, env, args...)
}

func runProgram(t *testing.T, program string, env []string, args ...string) *process {
	t.Helper()
	p, cmd := &process{t: t}, exec.Command(program, args...)
	cmd.Env = slices.Concat(os.Environ(), []string{"CONSUL_LIKE_TOKEN=", "CONSUL_LIKE_ENCRYPT=", "GORACE=atexit_sleep_ms=0"}, env)
	cmd.Stdout = &p.log
	var err error
	p.Process, err = demo.Run(program, cmd)
	check(t, err)
	t.Cleanup(func() {
		p.Kill()
		if strings.Contains(p.Output(), "DATA RACE") {
			t.Error("the agent has a data race")
		}
		if t.Failed() {
			t.Logf("%q:\n%s", args, p.Output())
		}
	})
	return p
}

// Output returns all of it, and not only the end.
func (p *process) Output() string { return p.log.String() }

func (p *process) awaitOutput(text string) {
	p.t.Helper()
	eventually(p.t, "output with "+text, func() bool { return strings.Contains(p.Output(), text) })
}

func (p *process) signal(sig syscall.Signal) {
	p.t.Helper()
	check(p.t, p.Signal(sig))
}

// freeze returns once the process has stopped, which kill(2) does not promise.
func (p *process) freeze() {
	p.t.Helper()
	check(p.t, p.Freeze())
	var status syscall.WaitStatus
	for {
		// cmd.Wait asks only for exits, so the report of the stop is ours.
		if _, err := syscall.Wait4(p.PID(), &status, syscall.WUNTRACED, nil); err != syscall.EINTR {
			check(p.t, err)
			return
		}
	}
}

func (p *process) thaw() { check(p.t, p.Thaw()) }

// wait returns the exit code.
func (p *process) wait() int {
	p.t.Helper()
	select {
	case <-p.Done():
	case <-time.After(2 * patience):
		p.t.Fatal("the process does not end")
	}
	return p.Wait()
}

// wantRefusal checks that the process fails, and that its last line says why.
func (p *process) wantRefusal(cause string) {
	p.t.Helper()
	code := p.wait()
	lines := strings.Split(strings.TrimSpace(p.Output()), "\n")
	if last := lines[len(lines)-1]; code != 1 || !strings.HasPrefix(last, "consul-like: ") || !strings.Contains(last, cause) {
		p.t.Errorf("exit code %d after %q, want 1 and %q", code, last, cause)
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, ok func() bool) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	for !ok() {
		if ctx.Err() != nil {
			t.Fatalf("gave up waiting for %s", what)
		}
		time.Sleep(25 * time.Millisecond)
	}
}

// background starts f, and returns a function that waits for its result.
func background[T any](f func() T) func() T {
	result := make(chan T, 1)
	go func() { result <- f() }()
	return func() T { return <-result }
}
