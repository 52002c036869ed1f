//go:build linux

package kernel

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
)

var enabled = flag.Bool("kernel", false, "run the tests that need network namespaces")

// sandboxEnv marks the process inside the sandbox, and names the directory that holds its files.
const sandboxEnv = "DYNATUNE_KERNEL_SANDBOX"

// skipReason says why the tests that need namespaces cannot run. It is empty in a working sandbox.
var skipReason = "needs network namespaces and twenty minutes: run `make kernel`"

func TestMain(m *testing.M) {
	flag.Parse()
	switch {
	case !*enabled:
	case os.Getenv(sandboxEnv) != "" && os.Getpid() == 1:
		skipReason = missingKernelFeature()
	default:
		if skipReason = missingProgram(); skipReason != "" {
			break
		}
		status, refusal := runInSandbox()
		if refusal == nil {
			os.Exit(status)
		}
		skipReason = fmt.Sprintf("this user may not make namespaces (%v): run as root, outside any unprivileged container", refusal)
	}
	m.Run()
}

func needSandbox(t *testing.T) {
	t.Helper()
	if skipReason != "" {
		t.Skip(skipReason)
	}
}

func sampleProgram(dir string) string { return filepath.Join(dir, "consul-like") }

// runInSandbox runs the tests again, as the first process of new network and PID namespaces.
// They cannot reach the machine's network from there. However that process ends, the kernel
// kills every agent and frees every namespace, so only the directory is left to remove.
func runInSandbox() (status int, refusal error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
	defer stop()
	fail := func(err error) (int, error) {
		fmt.Fprintln(os.Stderr, "kernel suite:", err)
		return 1, nil
	}
	dir, err := os.MkdirTemp("", "dynatune-kernel-")
	if err != nil {
		return fail(err)
	}
	defer os.RemoveAll(dir)

	// The sample is built in its own module, so that it has the dependencies that users get.
	build := exec.CommandContext(ctx, "go", "build", "-C", "../..", "-o", sampleProgram(dir), "./example/consul-like")
	build.Env = append(os.Environ(), "GOTMPDIR="+dir)
	if out, err := build.CombinedOutput(); err != nil {
		return fail(fmt.Errorf("build the sample: %w\n%s", err, out))
	}

	tests := exec.CommandContext(ctx, "/proc/self/exe", os.Args[1:]...)
	tests.Env = append(os.Environ(), sandboxEnv+"="+dir, "TMPDIR="+dir, "GOTMPDIR="+dir)
	tests.Stdout, tests.Stderr, tests.SysProcAttr = os.Stdout, os.Stderr, sandboxAttributes()
	runtime.LockOSThread() // Pdeathsig fires when the thread that started the child ends.
	defer runtime.UnlockOSThread()
	if err := tests.Start(); ctx.Err() != nil && err != nil {
		return fail(err)
	} else if err != nil {
		return 0, err
	}
	if err := tests.Wait(); err != nil {
		return fail(err)
	}
	return 0, nil
}

func sandboxAttributes() *syscall.SysProcAttr {
	attr := &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWPID, Pdeathsig: syscall.SIGKILL}
	if os.Geteuid() != 0 {
		attr.Cloneflags |= syscall.CLONE_NEWUSER
		attr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		attr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	return attr
}

func missingProgram() string {
	for _, need := range []struct{ program, source string }{{"ip", "iproute2"}, {"tc", "iproute2"}, {"nft", "nftables"}} {
		if _, err := exec.LookPath(need.program); err != nil {
			return fmt.Sprintf("there is no program %s on the PATH: install %s, and add /usr/sbin to the PATH", need.program, need.source)
		}
	}
	return ""
}

// missingKernelFeature tries once everything that the suite asks of the kernel.
func missingKernelFeature() string {
	ns, err := newNamespace()
	if err != nil {
		return fmt.Sprintf("this user may not make a network namespace: %v", err)
	}
	defer ns.close()
	for _, try := range []struct {
		feature string
		script  script
	}{
		{"bridges or veth", ip("link add br0 type bridge", "link add eth0 type veth peer name eth1")},
		{"IPv6", ip("address add fd00::1/64 dev eth0 nodad")},
		{"tbf", tc("qdisc add dev eth0 root " + slowLink)},
		{"nftables with reject and numgen", nft(table("trial", rejectConnections), table("trial", loseAFifth))},
	} {
		if _, err := ns.run(try.script); err != nil {
			return fmt.Sprintf("the kernel does not offer %s: %v", try.feature, err)
		}
	}
	return ""
}
