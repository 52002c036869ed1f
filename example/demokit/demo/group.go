// Package demo runs copies of the current program as child processes, for
// demos that need a real cluster and must leave nothing behind.
//
// A program that uses it calls [Init] first, and then:
//
//	ctx, stop := demo.SignalContext()
//	defer stop()
//	group, err := demo.NewGroup("my-demo")
//	defer group.Close()
//	addr, err := demo.FreeAddr()
//	node, err := group.Start("n1", nil, "agent", "-addr", addr)
//	err = node.Freeze()
package demo

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"sync"
	"syscall"
)

// SignalContext returns a context that ends on Ctrl-C, SIGTERM or SIGHUP.
func SignalContext() (context.Context, context.CancelFunc) {
	return signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
}

// A Group is a temporary directory and the processes that work in it. Both go
// away on Close, or when this process dies without calling Close.
type Group struct {
	exe     string
	dir     string
	janitor *janitor
	watched sync.WaitGroup // the processes that the janitor has yet to forget

	mu     sync.Mutex
	procs  []*Process
	closed bool
}

// NewGroup makes a group whose directory's name starts with name.
func NewGroup(name string) (*Group, error) {
	if !initialized {
		// The janitor would run the demo again, and start a janitor of its own.
		return nil, errors.New("demo.Init must be called before demo.NewGroup")
	}
	exe, err := os.Executable()
	if err != nil {
		return nil, fmt.Errorf("find own binary: %w", err)
	}
	dir, err := os.MkdirTemp("", name+"-")
	if err != nil {
		return nil, fmt.Errorf("make temporary directory: %w", err)
	}
	j, err := startJanitor(exe, dir)
	if err != nil {
		return nil, errors.Join(err, os.Remove(dir))
	}
	return &Group{exe: exe, dir: dir, janitor: j}, nil
}

// Dir returns the group's temporary directory.
func (g *Group) Dir() string { return g.dir }

// Start runs this program again with args, and with env ("NAME=value") added
// to its environment. The name is for messages.
func (g *Group) Start(name string, env []string, args ...string) (*Process, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		return nil, fmt.Errorf("start %s: the group is closed", name)
	}
	cmd := exec.Command(g.exe, args...)
	cmd.Env = append(os.Environ(), env...)
	detach(cmd)
	p, err := Run(name, cmd)
	if err != nil {
		return nil, err
	}
	g.janitor.watch(p.PID())
	g.procs = append(g.procs, p)
	g.watched.Go(func() {
		<-p.Done()
		g.janitor.forget(p.PID())
	})
	return p, nil
}

// Close kills every process, frozen or not, waits for them, and removes the
// directory. Later calls do nothing.
func (g *Group) Close() error {
	g.mu.Lock()
	procs, closed := g.procs, g.closed
	g.closed = true
	g.mu.Unlock()
	if closed {
		return nil
	}
	for _, p := range procs {
		p.Kill()
	}
	g.watched.Wait()
	err := os.RemoveAll(g.dir)
	return errors.Join(err, g.janitor.dismiss())
}
