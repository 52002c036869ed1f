package simnet

import (
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// everyCall starts each kind of socket call on b, pauses b, and starts the rest.
// Each could finish within a second if b ran.
func (w *world) everyCall() (results chan error, calls int) {
	client, server := w.connect()
	a, b := w.udp(w.a), w.udp(w.b)
	w.listen(w.a)
	l, err := w.b.Listen(port + 1)
	w.ok(err)
	results = make(chan error, 8)
	start := func(f func() error) {
		calls++
		go func() { results <- f() }()
	}
	start(func() error { return readErr(server) })
	start(func() error { return recvErr(b) })
	start(func() error { _, err := l.Accept(); return err })
	dial := func() error { _, err := w.b.Dial(addrOf(w.a).String(), time.Second); return err }
	start(dial)
	synctest.Wait()

	w.b.Pause()
	start(dial)
	start(func() error { return writeErr(server) })
	start(func() error { _, err := b.WriteTo(nil, a.LocalAddr()); return err })
	w.write(client, "x")
	w.send(a, w.b, "x")
	_, err = w.a.Dial(l.Addr().String(), time.Second)
	w.ok(err)
	w.took(rtt)
	return results, calls
}

func TestPauseHoldsEveryCall(t *testing.T) {
	for name, tc := range map[string]struct {
		end  func(w *world)
		want error
	}{
		"Resume": {func(w *world) { w.b.Resume() }, nil},
		"Crash":  {func(w *world) { w.b.Crash() }, net.ErrClosed},
		"Kill":   {func(w *world) { w.b.Kill() }, net.ErrClosed},
		"Close":  {func(w *world) { w.net.Close() }, net.ErrClosed},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				results, calls := w.everyCall()
				disk := make(chan struct{}, 1)
				go func() { w.b.AwaitResume(); disk <- struct{}{} }()
				w.settle(time.Minute)
				if n := len(results) + len(disk); n > 0 {
					w.Fatalf("%d calls returned during the pause", n)
				}
				tc.end(w)
				<-disk
				w.took(0)
				for range calls {
					w.is(<-results, tc.want)
				}
			})
		})
	}
}

func TestPausedHostKeepsItsKernel(t *testing.T) {
	simulate(t, func(w *world) {
		client, server := w.connect()
		w.net.Cut(w.a, w.b, TCP)
		w.write(client, "x")
		w.a.Pause()
		w.net.HealAll()
		w.read(server, "x")
		w.took(rto + delay)

		time.AfterFunc(time.Second, func() { client.Close() })
		w.is(readErr(client), net.ErrClosed)
		w.took(time.Second)
	})
}

func TestDeadlineWaitsForResume(t *testing.T) {
	simulate(t, func(w *world) {
		a := w.udp(w.a)
		w.ok(a.SetReadDeadline(time.Now().Add(2 * ms)))
		time.AfterFunc(ms, w.a.Pause)
		time.AfterFunc(time.Second, w.a.Resume)
		w.is(recvErr(a), os.ErrDeadlineExceeded)
		w.took(time.Second)
	})
}

func TestCrashIsSilentUntilBoot(t *testing.T) {
	simulate(t, func(w *world) {
		client, server := w.connect()
		w.net.Cut(w.b, w.a, TCP)
		w.write(server, "never sent")
		w.net.HealAll()
		w.b.Crash()
		w.is(readErr(server), net.ErrClosed)
		_, err := w.b.Listen(port)
		w.is(err, syscall.ENETDOWN)
		_, err = w.b.Dial(addrOf(w.a).String(), 0)
		w.is(err, syscall.ENETDOWN)

		w.write(client, "x")
		_, err = w.dial(5 * time.Second)
		w.timedOut(err)
		w.took(5 * time.Second)

		w.b.Boot()
		w.is(readErr(client), syscall.ECONNRESET)
		w.took(31*rto + rtt - 5*time.Second)
		_, err = w.dial(time.Second)
		w.is(err, syscall.ECONNREFUSED)
		w.took(rtt)
		w.connect()
	})
}

func TestKillTellsPeers(t *testing.T) {
	simulate(t, func(w *world) {
		client, _ := w.connect()
		w.b.Kill()
		w.is(readErr(client), io.EOF)
		w.took(delay)
		_, err := w.dial(time.Second)
		w.is(err, syscall.ECONNREFUSED)
		w.connect()
	})
}

func TestCloseFailsPendingDialsAndLaterCalls(t *testing.T) {
	simulate(t, func(w *world) {
		time.AfterFunc(ms, w.net.Close)
		_, err := w.dial(time.Hour)
		w.is(err, net.ErrClosed)
		w.took(ms)
		w.a.Boot()
		w.a.Pause()
		w.a.AwaitResume()
		_, err = w.a.ListenPacket(0)
		w.is(err, net.ErrClosed)
	})
}

func TestTrafficIsCountedForEachHost(t *testing.T) {
	simulate(t, func(w *world) {
		client, _ := w.connect()
		a := w.udp(w.a)
		w.udp(w.b)
		w.send(a, w.b, "abc")
		w.net.Cut(w.a, w.b, Both)
		w.send(a, w.b, "lost")
		w.write(client, "hello")
		w.net.HealAll()
		w.settle(time.Second)
		for h, want := range map[*Host]Traffic{
			w.net.Host("10.0.0.1"): {DatagramsSent: 2, DatagramBytesSent: 7, StreamWrites: 1, StreamBytesSent: 5, Dials: 1},
			w.net.Host("10.0.0.2"): {DatagramsReceived: 1, DatagramBytesReceived: 3, StreamBytesReceived: 5},
		} {
			if got := h.Traffic(); got != want {
				w.Errorf("%v: %+v, want %+v", h.IP(), got, want)
			}
		}
	})
}
