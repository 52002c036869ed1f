package simnet

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"syscall"
	"testing"
	"time"
)

func TestDialPaysOneRoundTrip(t *testing.T) {
	simulate(t, func(w *world) {
		l := w.listen(w.b)
		client, err := w.dial(time.Second)
		w.ok(err)
		w.took(rtt)
		w.write(client, "hello")
		server, err := l.Accept()
		w.ok(err)
		w.read(server, "hello")
		w.took(delay)
		if server.RemoteAddr().String() != client.LocalAddr().String() || l.Addr().(*net.TCPAddr).Port != port {
			w.Errorf("addresses: %v, %v, %v", server.RemoteAddr(), client.LocalAddr(), l.Addr())
		}
		w.settle(time.Minute) // the dial's time-out must not touch the stream
		w.write(server, "back")
		w.read(client, "back")
		w.took(delay)
	})
}

func TestDialRetriesWithBackoff(t *testing.T) {
	for _, loseSYN := range []bool{true, false} {
		simulate(t, func(w *world) {
			w.listen(w.b)
			if loseSYN {
				w.net.Cut(w.a, w.b, TCP)
			} else {
				w.net.Cut(w.b, w.a, TCP)
			}
			time.AfterFunc(4*time.Second, w.net.HealAll)
			_, err := w.dial(10 * time.Second)
			w.ok(err)
			w.took((1+2+4)*time.Second + rtt)
		})
	}
}

func TestDialReportsWhyItFailed(t *testing.T) {
	simulate(t, func(w *world) {
		_, err := w.dial(time.Second)
		w.is(err, syscall.ECONNREFUSED)
		w.took(rtt)
		_, err = w.a.Dial("10.9.9.9:1", 0)
		w.timedOut(err)
		w.took(synGiveUp)
		if _, err = w.a.Dial("node1:80", 0); err == nil {
			w.Error("a name was accepted")
		}
		w.listen(w.b)
		_, err = w.b.Listen(port)
		w.is(err, syscall.EADDRINUSE)
	})
}

func TestClosedListenerResetsItsBacklog(t *testing.T) {
	for _, wait := range []time.Duration{0, time.Second} {
		simulate(t, func(w *world) {
			l := w.listen(w.b)
			client, err := w.dial(0)
			w.ok(err)
			w.settle(wait)
			w.ok(l.Close())
			w.is(readErr(client), syscall.ECONNRESET)
		})
	}
}

func TestLostSegmentBlocksThoseBehindIt(t *testing.T) {
	simulate(t, func(w *world) {
		client, server := w.connect()
		w.net.Cut(w.a, w.b, TCP)
		w.write(client, "1")
		w.net.HealAll()
		w.write(client, "2")
		w.read(server, "1")
		w.took(rto + delay)
		w.read(server, "2")
		w.took(0)
	})
}

func TestRetransmissionBacksOff(t *testing.T) {
	for cut, resent := range map[time.Duration]time.Duration{
		time.Second:     7 * rto,
		3 * time.Minute: 255*rto + 2*maxRTO,
	} {
		simulate(t, func(w *world) {
			client, server := w.connect()
			w.net.Isolate(w.a, TCP)
			time.AfterFunc(cut, w.net.HealAll)
			w.write(client, "x")
			w.read(server, "x")
			w.took(resent + delay)
		})
	}
}

func TestReverseCutStopsSendingAfterAnRTO(t *testing.T) {
	simulate(t, func(w *world) {
		client, server := w.connect()
		w.net.Cut(w.b, w.a, TCP)
		time.AfterFunc(1500*ms, w.net.HealAll)
		w.write(client, "1")
		w.read(server, "1")
		w.write(client, "2")
		w.read(server, "2")
		w.took(2 * delay)
		w.settle(400*ms - 2*delay)
		w.write(client, "3")
		w.read(server, "3")
		w.took(7*rto + rtt + delay - 400*ms)
	})
}

func TestStreamSurvivesABadLink(t *testing.T) {
	for seed := range uint64(30) {
		simulateSeed(t, seed, func(w *world) {
			client, server := w.connect()
			bad := Link{Delay: delay, Jitter: rtt, Loss: 0.3, Burst: int(seed % 4)}
			w.net.SetLinks(bad)
			want := make([]byte, 3*maxSegment)
			_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(want)
			go func() {
				_, _ = io.Copy(server, server)
				server.Close()
			}()
			for i := range 100 {
				w.write(client, string(want[i*10:i*10+10]))
				time.Sleep(20 * ms)
			}
			w.write(client, string(want[1000:]))
			got := make([]byte, len(want))
			_, err := io.ReadFull(client, got)
			w.ok(err)
			if !bytes.Equal(got, want) {
				w.Errorf("seed %d: the echo differs", seed)
			}

			// Chance may have spared the last segments so far, so the next one is lost for certain.
			lossy, sent := bad, time.Now()
			lossy.Loss = 1
			w.net.SetLinks(lossy)
			w.write(client, "lost once")
			w.net.SetLinks(bad)
			w.read(client, "lost once")
			if time.Since(sent) <= 4*rtt {
				w.Errorf("seed %d: loss cost no time", seed)
			}
		})
	}
}

func TestStreamsHonourDeadlines(t *testing.T) {
	simulate(t, func(w *world) {
		client, server := w.connect()
		w.ok(client.SetDeadline(time.Now().Add(time.Second)))
		err := readErr(client)
		w.is(err, os.ErrDeadlineExceeded)
		w.timedOut(err)
		w.took(time.Second)
		w.is(writeErr(client), os.ErrDeadlineExceeded)
		w.ok(client.SetWriteDeadline(time.Time{}))
		w.write(client, "x")
		w.read(server, "x")
	})
}

func TestCloseSendsEOFAfterPendingData(t *testing.T) {
	simulate(t, func(w *world) {
		client, server := w.connect()
		w.net.Cut(w.a, w.b, TCP)
		w.write(client, "bye")
		w.net.HealAll()
		w.ok(client.Close())
		w.is(readErr(client), net.ErrClosed)
		w.read(server, "bye")
		w.is(readErr(server), io.EOF)
		w.took(rto + delay)

		w.write(server, "anyone?")
		w.settle(rtt - 1)
		w.ok(writeErr(server))
		w.settle(1)
		w.is(writeErr(server), syscall.ECONNRESET)
	})
}
