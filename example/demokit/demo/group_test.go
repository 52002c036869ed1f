//go:build unix

package demo

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"
)

// The test binary doubles as the child, and as a parent that can be killed.
func TestMain(m *testing.M) {
	Init()
	switch os.Args[len(os.Args)-1] {
	case "child":
		child()
	case "parent":
		parent()
	case "failure":
		fmt.Println("first line\nthe cause")
		os.Exit(3)
	default:
		os.Exit(m.Run())
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// child echoes what it gets on a connection to the test.
func child() {
	conn := must(net.Dial("tcp", os.Getenv("TEST_ADDR")))
	must(io.Copy(conn, conn))
}

// parent starts a child, freezes it when told to, and waits for a signal.
func parent() {
	ctx, stop := SignalContext()
	defer stop()
	g := must(NewGroup("parent"))
	defer g.Close()
	p := must(g.Start("child", nil, "child"))
	must(os.Stdin.Read(make([]byte, 1)))
	must(0, p.Freeze())
	fmt.Println(g.Dir())
	<-ctx.Done()
}

func listen(t *testing.T) (ln net.Listener, env string) {
	ln = must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { ln.Close() })
	return ln, "TEST_ADDR=" + ln.Addr().String()
}

func read(conn net.Conn, patience time.Duration) error {
	must(0, conn.SetReadDeadline(time.Now().Add(patience)))
	_, err := conn.Read(make([]byte, 1))
	return err
}

func wantGone(t *testing.T, child net.Conn, dir string) {
	t.Helper()
	if err := read(child, 10*time.Second); !errors.Is(err, io.EOF) {
		t.Errorf("the child's connection gives %v, want EOF", err)
	}
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("stat %s: %v, want it gone", dir, err)
	}
}

func TestFreezeThawClose(t *testing.T) {
	ln, env := listen(t)
	g := must(NewGroup("test"))
	defer g.Close()
	p := must(g.Start("child", []string{env}, "child"))
	conn := must(ln.Accept())
	defer conn.Close()

	must(0, p.Freeze())
	for { // The signal takes a moment to arrive.
		must(conn.Write([]byte{1}))
		if err := read(conn, 200*time.Millisecond); errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
	}
	must(0, p.Thaw())
	if err := read(conn, 10*time.Second); err != nil {
		t.Fatalf("no echo after Thaw: %v", err)
	}

	must(0, p.Freeze())
	must(0, g.Close())
	wantGone(t, conn, g.Dir())
	if _, err := g.Start("late", nil, "child"); err == nil {
		t.Error("Start succeeded after Close")
	}
}

func TestNothingOutlivesTheParent(t *testing.T) {
	for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		t.Run(sig.String(), func(t *testing.T) {
			ln, env := listen(t)
			cmd := exec.Command(must(os.Executable()), "parent")
			cmd.Env = append(os.Environ(), env)
			cmd.Stderr = io.Discard // A pipe that the janitor inherits: Wait waits for it too.
			in, out := must(cmd.StdinPipe()), must(cmd.StdoutPipe())
			must(0, cmd.Start())
			conn := must(ln.Accept())
			defer conn.Close()
			must(in.Write([]byte{1}))
			dir := strings.TrimSpace(must(bufio.NewReader(out).ReadString('\n')))
			must(os.Stat(dir))

			must(0, cmd.Process.Signal(sig))
			_ = cmd.Wait()
			wantGone(t, conn, dir)
		})
	}
}

func TestErrQuotesTheLastLine(t *testing.T) {
	g := must(NewGroup("test"))
	defer g.Close()
	p := must(g.Start("n1", nil, "failure"))
	if code := p.Wait(); code != 3 {
		t.Errorf("Wait() = %d, want 3", code)
	}
	if got, want := p.Err().Error(), "n1 ended (exit status 3): the cause"; got != want {
		t.Errorf("Err() = %q, want %q", got, want)
	}
}

func TestPortBusyOnUDPAloneIsNotFree(t *testing.T) {
	addr := must(FreeAddr())
	udp := must(net.ListenPacket("udp", addr))
	defer udp.Close()
	if err := tryBind(addr); !errors.Is(err, syscall.EADDRINUSE) {
		t.Errorf("tryBind = %v, want EADDRINUSE", err)
	}
}
