package demo

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"
)

// A killed parent cannot clean up, and a frozen child cannot notice that its
// parent is gone. So each group has one more process, the janitor. It reads
// process IDs from a pipe (positive: started, negative: ended), and cleans up
// when the pipe closes, which the kernel does however the parent ends.
type janitor struct {
	cmd  *exec.Cmd
	pipe io.WriteCloser
}

// janitorEnv marks a janitor, and holds the directory that it is to remove.
const janitorEnv = "DYNATUNE_DEMO_JANITOR"

var initialized bool

// Init must be the first call in main, or in TestMain. It returns at once,
// except in the helper process that cleans up after a group.
func Init() {
	dir := os.Getenv(janitorEnv)
	if dir == "" {
		initialized = true
		return
	}
	signal.Ignore(os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	if err := sweep(os.Stdin, dir); err != nil {
		fmt.Fprintln(os.Stderr, "clean up after the demo:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func startJanitor(exe, dir string) (*janitor, error) {
	cmd := exec.Command(exe)
	// A binary built with -race would otherwise linger for a second.
	cmd.Env = append(os.Environ(), janitorEnv+"="+dir, "GORACE=atexit_sleep_ms=0")
	cmd.Stderr = os.Stderr
	detach(cmd)
	pipe, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("start the clean-up process: %w", err)
	}
	return &janitor{cmd: cmd, pipe: pipe}, nil
}

// A failed write means that the janitor is gone, which dismiss reports.
func (j *janitor) watch(pid int)  { fmt.Fprintln(j.pipe, pid) }
func (j *janitor) forget(pid int) { fmt.Fprintln(j.pipe, -pid) }

func (j *janitor) dismiss() error {
	j.pipe.Close()
	if err := j.cmd.Wait(); err != nil {
		return fmt.Errorf("clean-up process: %w", err)
	}
	return nil
}

func sweep(pipe io.Reader, dir string) error {
	running := map[int]bool{}
	for {
		var pid int
		if _, err := fmt.Fscanln(pipe, &pid); err != nil {
			break
		}
		if pid > 0 {
			running[pid] = true
		} else {
			delete(running, -pid)
		}
	}
	for pid := range running {
		if p, err := os.FindProcess(pid); err == nil {
			_ = p.Kill() // It may have ended by itself.
		}
	}
	if len(running) > 0 {
		// They are not our children, so we cannot wait for their last writes.
		time.Sleep(200 * time.Millisecond)
	}
	return os.RemoveAll(dir)
}
