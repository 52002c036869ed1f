//go:build !unix

package demo

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
)

// CanFreeze returns an error on systems where [Process.Freeze] cannot work.
func CanFreeze() error {
	return fmt.Errorf("%w: freezing a process takes SIGSTOP, which %s lacks; use Linux, macOS or WSL",
		errors.ErrUnsupported, runtime.GOOS)
}

func freeze(*os.Process) error { return CanFreeze() }

func thaw(*os.Process) error { return CanFreeze() }

func detach(*exec.Cmd) {}
