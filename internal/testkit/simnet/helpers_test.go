package simnet

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"
)

const (
	ms    = time.Millisecond
	delay = 50 * ms
	rtt   = 2 * delay
	rto   = rtt + 200*ms
	port  = 7000
)

// world is two hosts, delay apart.
type world struct {
	*testing.T
	net  *Network
	a, b *Host
	mark time.Time
}

// simulate runs f in a bubble, which fails if Close leaves a goroutine behind.
func simulate(t *testing.T, f func(w *world)) {
	t.Helper()
	simulateSeed(t, 1, f)
}

func simulateSeed(t *testing.T, seed uint64, f func(w *world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		n := New(seed)
		defer n.Close()
		n.SetLinks(Link{Delay: delay})
		f(&world{T: t, net: n, a: n.Host("10.0.0.1"), b: n.Host("10.0.0.2"), mark: time.Now()})
	})
}

func (w *world) ok(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) is(err, want error) {
	w.Helper()
	if !errors.Is(err, want) {
		w.Fatalf("error = %v, want %v", err, want)
	}
}

func (w *world) timedOut(err error) {
	w.Helper()
	var ne net.Error
	if !errors.As(err, &ne) || !ne.Timeout() {
		w.Fatalf("error = %v, want a time-out", err)
	}
}

// took checks the time since the previous check.
func (w *world) took(want time.Duration) {
	w.Helper()
	if got := time.Since(w.mark); got != want {
		w.Fatalf("took %v, want %v", got, want)
	}
	w.mark = time.Now()
}

// settle lets d pass and restarts the stopwatch.
func (w *world) settle(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
	w.mark = time.Now()
}

func addrOf(h *Host) netip.AddrPort { return netip.AddrPortFrom(h.IP(), port) }

func (w *world) udp(h *Host) net.PacketConn {
	w.Helper()
	c, err := h.ListenPacket(port)
	w.ok(err)
	return c
}

func (w *world) send(c net.PacketConn, to *Host, msg string) {
	w.Helper()
	_, err := c.WriteTo([]byte(msg), net.UDPAddrFromAddrPort(addrOf(to)))
	w.ok(err)
}

func (w *world) recv(c net.PacketConn, want string) net.Addr {
	w.Helper()
	buf := make([]byte, 64)
	n, from, err := c.ReadFrom(buf)
	w.ok(err)
	if got := string(buf[:n]); got != want {
		w.Fatalf("received %q, want %q", got, want)
	}
	return from
}

// collect reads until c has been silent for a second.
func (w *world) collect(c net.PacketConn) (msgs []string) {
	buf := make([]byte, 64)
	for {
		w.ok(c.SetReadDeadline(time.Now().Add(time.Second)))
		n, _, err := c.ReadFrom(buf)
		if err != nil {
			w.timedOut(err)
			w.ok(c.SetReadDeadline(time.Time{}))
			return msgs
		}
		msgs = append(msgs, string(buf[:n]))
	}
}

func (w *world) listen(h *Host) net.Listener {
	w.Helper()
	l, err := h.Listen(port)
	w.ok(err)
	return l
}

func (w *world) dial(timeout time.Duration) (net.Conn, error) {
	return w.a.Dial(addrOf(w.b).String(), timeout)
}

// connect returns a's and b's ends of an idle stream.
func (w *world) connect() (client, server net.Conn) {
	w.Helper()
	l := w.listen(w.b)
	client, err := w.dial(0)
	w.ok(err)
	server, err = l.Accept()
	w.ok(err)
	w.settle(time.Second)
	return client, server
}

func (w *world) write(c net.Conn, msg string) {
	w.Helper()
	_, err := io.WriteString(c, msg)
	w.ok(err)
}

func (w *world) read(c net.Conn, want string) {
	w.Helper()
	buf := make([]byte, len(want))
	_, err := io.ReadFull(c, buf)
	w.ok(err)
	if string(buf) != want {
		w.Fatalf("read %q, want %q", buf, want)
	}
}

func readErr(c net.Conn) error {
	_, err := c.Read(make([]byte, 1))
	return err
}

func writeErr(c net.Conn) error {
	_, err := c.Write([]byte{0})
	return err
}

func recvErr(c net.PacketConn) error {
	_, _, err := c.ReadFrom(make([]byte, 1))
	return err
}
