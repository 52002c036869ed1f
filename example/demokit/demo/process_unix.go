//go:build unix

package demo

import (
	"os"
	"os/exec"
	"syscall"
)

// CanFreeze returns an error on systems where [Process.Freeze] cannot work.
func CanFreeze() error { return nil }

func freeze(p *os.Process) error { return p.Signal(syscall.SIGSTOP) }

func thaw(p *os.Process) error { return p.Signal(syscall.SIGCONT) }

// detach keeps the terminal's Ctrl-C away from cmd, so that the parent alone
// decides the order in which things stop.
func detach(cmd *exec.Cmd) { cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} }
