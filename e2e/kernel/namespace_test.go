//go:build linux

package kernel

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

// A namespace is one network stack. It has no name and no mount, so it cannot outlive the suite.
type namespace struct{ file *os.File }

func newNamespace() (*namespace, error) {
	ns := new(namespace)
	return ns, onSpareThread(func() (err error) {
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return err
		}
		ns.file, err = os.Open("/proc/thread-self/ns/net")
		return err
	})
}

func (ns *namespace) close() { ns.file.Close() }

// enter calls f in the namespace. The sockets and processes that f makes stay there.
func (ns *namespace) enter(f func() error) error {
	return onSpareThread(func() error {
		if err := unix.Setns(int(ns.file.Fd()), unix.CLONE_NEWNET); err != nil {
			return err
		}
		return f()
	})
}

// onSpareThread never unlocks its thread, so Go runs no other goroutine in the namespace that f leaves it in.
func onSpareThread(f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		result <- f()
	}()
	return <-result
}

func (ns *namespace) run(s script) (out string, err error) {
	err = ns.enter(func() error {
		out, err = s.run()
		return err
	})
	return out, err
}

// A script is a batch of commands for one of the programs that configure a network.
type script struct{ command, lines []string }

func ip(lines ...string) script  { return script{[]string{"ip", "-batch", "-"}, lines} }
func tc(lines ...string) script  { return script{[]string{"tc", "-statistics", "-batch", "-"}, lines} }
func nft(lines ...string) script { return script{[]string{"nft", "-f", "/dev/stdin"}, lines} }

// firstFile is the path by which a script names the first file that run is given.
const firstFile = "/proc/self/fd/3"

// run runs the script in the namespace of the calling thread.
func (s script) run(files ...*os.File) (string, error) {
	cmd := exec.Command(s.command[0], s.command[1:]...)
	cmd.Stdin, cmd.ExtraFiles = strings.NewReader(strings.Join(s.lines, "\n")+"\n"), files
	out, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s %q: %w: %s", s.command[0], s.lines, err, out)
	}
	return string(out), nil
}
