package netem

import (
	"bytes"
	"context"
	"crypto/rand"
	"io"
	"math"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// dialEcho connects to an echo server through a proxy.
func dialEcho(t *testing.T, network string, link Link) net.Conn {
	addr, target := must(demo.FreeAddr()), must(demo.FreeAddr())
	tcp, udp := must(net.Listen("tcp", target)), must(net.ListenPacket("udp", target))
	go func() {
		if conn, err := tcp.Accept(); err == nil {
			_, _ = io.Copy(conn, conn)
			conn.Close()
		}
	}()
	go func() {
		buf := make([]byte, 100)
		if n, src, err := udp.ReadFrom(buf); err == nil {
			_, _ = udp.WriteTo(buf[:n], src)
		}
	}()
	p := must(Listen(addr, target, link))
	conn := must(net.Dial(network, addr))
	must(0, conn.SetDeadline(time.Now().Add(30*time.Second)))
	t.Cleanup(func() {
		p.Close()
		conn.Close()
		tcp.Close()
		udp.Close()
	})
	return conn
}

func TestFirstRoundTripIsDelayed(t *testing.T) {
	const rtt = 40 * time.Millisecond
	for network, want := range map[string]time.Duration{"udp": rtt, "tcp": 2 * rtt} {
		start := time.Now()
		conn := dialEcho(t, network, Link{RTT: rtt})
		must(conn.Write([]byte("ping")))
		got := make([]byte, 4)
		must(io.ReadFull(conn, got))
		if took := time.Since(start); string(got) != "ping" || took < want {
			t.Errorf("%s: got %q after %v, want ping after at least %v", network, got, took, want)
		}
	}
}

func TestLossyStreamArrivesWholeAndEnds(t *testing.T) {
	conn := dialEcho(t, "tcp", Link{RTT: time.Millisecond, Loss: 0.05})
	want := make([]byte, 1<<20)
	must(rand.Read(want))
	go func() {
		must(conn.Write(want))
		must(0, conn.(*net.TCPConn).CloseWrite())
	}()
	if got := must(io.ReadAll(conn)); !bytes.Equal(got, want) {
		t.Errorf("the %d bytes that came back differ from the %d sent", len(got), len(want))
	}
}

func TestDatagramsTakeHalfAnRTTOrAreLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := &Proxy{link: Link{RTT: 100 * time.Millisecond, Loss: 0.3}}
		p.ctx, p.cancel = context.WithCancel(t.Context())
		start, arrived := time.Now(), 0
		send := p.delayLine(func([]byte) {
			arrived++
			if took := time.Since(start); took != 50*time.Millisecond {
				t.Errorf("a datagram took %v, want 50ms", took)
			}
		})
		for range 1000 {
			send(nil)
		}
		time.Sleep(time.Second)
		p.Close()
		if arrived < 600 || arrived > 800 { // Seven standard deviations.
			t.Errorf("%d of 1000 arrived, want about 700", arrived)
		}
	})
}

func TestRetransmissionsBackOff(t *testing.T) {
	losses := 2
	got := Link{RTT: 100 * time.Millisecond}.streamDelay(func() bool { losses--; return losses >= 0 })
	if want := (50 + 300 + 600) * time.Millisecond; got != want {
		t.Errorf("delay after two losses = %v, want %v", got, want)
	}
}

func TestImpossibleLinkIsRefused(t *testing.T) {
	for _, link := range []Link{{RTT: -1}, {Loss: 1}, {Loss: -0.1}, {Loss: math.NaN()}} {
		if p, err := Listen("127.0.0.1:0", "127.0.0.1:0", link); err == nil {
			p.Close()
			t.Errorf("Listen accepted %+v", link)
		}
	}
}
