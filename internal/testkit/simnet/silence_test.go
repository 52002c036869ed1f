package simnet

import (
	"io"
	"net"
	"syscall"
	"testing"
	"time"
)

// hearsNothing checks that no data, FIN or reset arrives in a long while.
func (w *world) hearsNothing(c net.Conn) {
	w.Helper()
	w.ok(c.SetReadDeadline(time.Now().Add(5 * time.Minute)))
	w.timedOut(readErr(c))
}

func (w *world) wantConnections(h *Host, want int) {
	w.Helper()
	if got := h.Connections(); got != want {
		w.Fatalf("%v has %d connections, want %d", h.IP(), got, want)
	}
}

func TestConnectionsCountsOnlyOpenStreams(t *testing.T) {
	simulate(t, func(w *world) {
		w.udp(w.a)
		client, _ := w.connect()
		w.wantConnections(w.a, 1)
		w.wantConnections(w.b, 1)
		w.ok(client.Close())
		w.settle(time.Second)
		w.wantConnections(w.a, 0)
		w.wantConnections(w.b, 1)
		w.b.Kill()
		w.wantConnections(w.b, 0)
	})
}

func TestCutOfDialsSparesOpenStreams(t *testing.T) {
	simulate(t, func(w *world) {
		client, server := w.connect()
		w.listen(w.a)
		w.net.Cut(w.a, w.b, Dials)
		w.net.Heal(w.a, w.b, Both)
		_, err := w.dial(5 * time.Second)
		w.timedOut(err)
		w.write(client, "on")
		w.read(server, "on")
		_, err = w.b.Dial(addrOf(w.a).String(), time.Second)
		w.ok(err)
		w.net.HealAll()
		_, err = w.dial(time.Second)
		w.ok(err)
	})
}

func TestDroppedStreamsSayNothingAndNewOnesWork(t *testing.T) {
	for name, act := range map[string]func(w *world, client net.Conn){
		"data":  func(w *world, client net.Conn) { w.write(client, "lost") },
		"close": func(w *world, client net.Conn) { w.ok(client.Close()) },
		"reboot": func(w *world, _ net.Conn) {
			w.a.Crash()
			w.a.Boot()
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				client, server := w.connect()
				w.net.DropStreams(w.b, w.a)
				act(w, client)
				w.write(server, "would draw a reset")
				w.hearsNothing(server)

				w.b.Kill()
				client, server = w.connect()
				w.write(client, "new")
				w.read(server, "new")
			})
		})
	}
}

func TestSilentEndsHideADeadPeerButNotARefusal(t *testing.T) {
	simulate(t, func(w *world) {
		w.net.SetSilentEnds(true)
		client, server := w.connect()
		w.write(server, "last")
		w.b.Kill()
		w.read(client, "last")
		w.write(client, "would draw a reset")
		w.hearsNothing(client)
		_, err := w.dial(time.Second)
		w.is(err, syscall.ECONNREFUSED)

		w.net.SetSilentEnds(false)
		client, server = w.connect()
		w.ok(server.Close())
		w.is(readErr(client), io.EOF)
	})
}
