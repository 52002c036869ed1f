package demo

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
)

// A Process is one child of this program.
type Process struct {
	name   string
	cmd    *exec.Cmd
	output tail
	done   chan struct{}
}

// Run starts any command, which the caller must see ended; [Group.Start] takes care of that.
// If cmd has a Stdout, all output goes there and not to [Process.Output].
// The name is for messages.
func Run(name string, cmd *exec.Cmd) (*Process, error) {
	p := &Process{name: name, cmd: cmd, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.output
	}
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("start %s: %w", name, err)
	}
	go func() {
		_ = cmd.Wait() // ProcessState has the result.
		close(p.done)
	}()
	return p, nil
}

// Name returns the name that the process was started with.
func (p *Process) Name() string { return p.name }

// PID returns the process ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends the process a signal.
func (p *Process) Signal(sig os.Signal) error { return p.cmd.Process.Signal(sig) }

// Freeze stops the process where it stands. Unlike a crash this closes no
// connection, so its peers can learn of it only from the silence.
func (p *Process) Freeze() error {
	if err := freeze(p.cmd.Process); err != nil {
		return fmt.Errorf("freeze %s: %w", p.name, err)
	}
	return nil
}

// Thaw lets a frozen process go on.
func (p *Process) Thaw() error {
	if err := thaw(p.cmd.Process); err != nil {
		return fmt.Errorf("thaw %s: %w", p.name, err)
	}
	return nil
}

// Kill ends the process, frozen or not, and waits until it is gone.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // It fails only if the process has already ended.
	<-p.done
}

// Done is closed once the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Wait returns the exit code once the process has ended, or -1 if a signal ended it.
func (p *Process) Wait() int {
	<-p.done
	return p.cmd.ProcessState.ExitCode()
}

// Err is nil while the process runs. Afterwards it says how the process ended
// and quotes its last line of output.
func (p *Process) Err() error {
	select {
	case <-p.done:
		out := strings.TrimSpace(p.Output())
		return fmt.Errorf("%s ended (%v): %s", p.name, p.cmd.ProcessState, out[strings.LastIndexByte(out, '\n')+1:])
	default:
		return nil
	}
}

// Output returns the last 64 KiB of standard output and standard error.
func (p *Process) Output() string { return p.output.String() }

const tailSize = 64 << 10

// tail is a writer that keeps the last tailSize bytes.
type tail struct {
	mu  sync.Mutex
	buf []byte
}

func (t *tail) Write(b []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.buf = append(t.buf, b...)
	t.buf = t.buf[max(0, len(t.buf)-tailSize):]
	return len(b), nil
}

func (t *tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return string(t.buf)
}
