//go:build amd64 || arm64

package direct

import (
	"errors"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"
)

func listen(t *testing.T, network, addr string) (*net.UDPConn, *Socket) {
	t.Helper()
	conn, err := net.ListenUDP(network, net.UDPAddrFromAddrPort(netip.MustParseAddrPort(addr)))
	if err != nil {
		t.Skip(err) // no IPv6 here
	}
	t.Cleanup(func() { _ = conn.Close() })
	if err := conn.SetDeadline(time.Now().Add(time.Minute)); err != nil {
		t.Fatal(err)
	}
	return conn, NewSocket(conn)
}

func addrOf(conn *net.UDPConn) netip.AddrPort { return conn.LocalAddr().(*net.UDPAddr).AddrPort() }

func TestSocketTalksToAStandardOne(t *testing.T) {
	for name, c := range map[string]struct{ own, peer string }{
		"IPv4":       {"127.0.0.1:0", "127.0.0.1:0"},
		"IPv6":       {"[::1]:0", "[::1]:0"},
		"dual stack": {"0.0.0.0:0", "127.0.0.1:0"},
	} {
		t.Run(name, func(t *testing.T) {
			_, socket := listen(t, "udp", c.own)
			peer, _ := listen(t, "udp", c.peer)
			if err := socket.Write([]byte("question"), addrOf(peer)); err != nil {
				t.Fatal(err)
			}
			buf := make([]byte, 16)
			n, from, err := peer.ReadFromUDPAddrPort(buf)
			if err != nil || string(buf[:n]) != "question" {
				t.Fatalf("the peer got %q, %v", buf[:n], err)
			}
			if _, err := peer.WriteToUDPAddrPort([]byte("a long answer"), from); err != nil {
				t.Fatal(err)
			}
			n, from, err = socket.Read(buf[:6])
			if err != nil || string(buf[:n]) != "a long" || netip.AddrPortFrom(from.Addr().Unmap(), from.Port()) != addrOf(peer) {
				t.Errorf("got %q from %v, %v; the peer is %v", buf[:n], from, err, addrOf(peer))
			}
		})
	}
}

func TestSocketReportsErrors(t *testing.T) {
	conn, socket := listen(t, "udp4", "127.0.0.1:0")
	self := addrOf(conn)
	if err := socket.Write(nil, netip.MustParseAddrPort("[::1]:9")); !errors.Is(err, syscall.EAFNOSUPPORT) {
		t.Errorf("to another family: %v", err)
	}
	if err := socket.Write(make([]byte, 1<<16), self); !errors.Is(err, syscall.EMSGSIZE) {
		t.Errorf("too long: %v", err)
	}
	read := make(chan error)
	go func() {
		_, _, err := socket.Read(make([]byte, 1))
		read <- err
	}()
	_ = conn.Close()
	if reading, writing := <-read, socket.Write(nil, self); !errors.Is(reading, net.ErrClosed) || !errors.Is(writing, net.ErrClosed) {
		t.Errorf("after Close: %v; %v", reading, writing)
	}
}

func TestAlarmRingsAtTheLastTimeSet(t *testing.T) {
	a := NewAlarm()
	defer a.Close()
	for _, d := range []time.Duration{20 * time.Millisecond, 0, -time.Second} {
		began := time.Now()
		if !a.Set(time.Hour) || !a.Set(d) || !a.Wait() || time.Since(began) < d {
			t.Errorf("set to %v, it returned after %v", d, time.Since(began))
		}
	}
	a.Set(time.Nanosecond)
	a.Set(time.Hour)
	time.AfterFunc(20*time.Millisecond, a.Close)
	if a.Wait() || a.Set(0) {
		t.Error("it rang at a time that was put off, or works after Close")
	}
}
