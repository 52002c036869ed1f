package simnet

import (
	"math"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"
)

// flood sends count numbered datagrams from a to b, gap apart, and returns the
// numbers in order of arrival.
func (w *world) flood(l Link, count int, gap time.Duration) (got []int) {
	w.net.SetLinks(l)
	a, b := w.udp(w.a), w.udp(w.b)
	done := make(chan []string)
	go func() { done <- w.collect(b) }()
	for i := range count {
		w.send(a, w.b, strconv.Itoa(i))
		if gap > 0 {
			time.Sleep(gap)
		}
	}
	for _, msg := range <-done {
		i, err := strconv.Atoi(msg)
		w.ok(err)
		got = append(got, i)
	}
	return got
}

func (w *world) near(what string, got, want float64) {
	w.Helper()
	if math.Abs(got-want) > want/10 {
		w.Errorf("%s = %.4f, want %.4f within 10%%", what, got, want)
	}
}

func TestDatagramDelayIsPerDirection(t *testing.T) {
	simulate(t, func(w *world) {
		a, b := w.udp(w.a), w.udp(w.b)
		w.net.SetLink(w.b, w.a, Link{Delay: 7 * ms})
		w.send(a, w.b, "ping")
		if from := w.recv(b, "ping").(*net.UDPAddr); from.AddrPort() != addrOf(w.a) {
			w.Errorf("from %v", from)
		}
		w.took(delay)
		w.send(b, w.a, "pong")
		w.recv(a, "pong")
		w.took(7 * ms)

		w.net.SetLinks(Link{Delay: 3 * ms})
		w.send(b, w.a, "reset")
		w.recv(a, "reset")
		w.took(3 * ms)
		w.send(a, w.a, "self")
		w.recv(a, "self")
		w.took(0)

		late := w.net.Host("fd00::1")
		w.send(w.udp(late), w.a, "v6")
		w.recv(a, "v6")
		w.took(3 * ms)
	})
}

func TestOrderAndQueueLimit(t *testing.T) {
	simulate(t, func(w *world) {
		a, b := w.udp(w.a), w.udp(w.b)
		var sent []string
		for i := range 2 * receiveQueue {
			if i == 10 {
				w.net.SetLinks(Link{Delay: ms})
			}
			sent = append(sent, strconv.Itoa(i))
			w.send(a, w.b, sent[i])
		}
		w.settle(delay)
		if got := w.collect(b); !slices.Equal(got, sent[:receiveQueue]) {
			w.Errorf("got %v, want the first %d in order", got, receiveQueue)
		}
	})
}

func TestJitterIsUniform(t *testing.T) {
	simulate(t, func(w *world) {
		const count, jitter = 2000, 20 * ms
		w.net.SetLinks(Link{Delay: delay, Jitter: jitter})
		a, b := w.udp(w.a), w.udp(w.b)
		var halves [2]float64
		for range count {
			start := time.Now()
			w.send(a, w.b, "x")
			w.recv(b, "x")
			extra := time.Since(start) - delay
			if extra < 0 || extra >= jitter {
				w.Fatalf("jitter of %v", extra)
			}
			halves[2*extra/jitter]++
		}
		w.near("share in the lower half", halves[0]/count, 0.5)
	})
}

func TestLossRateAndBurstLength(t *testing.T) {
	for _, tc := range []struct {
		link Link
		run  float64
	}{
		{Link{Loss: 0.3}, 1 / 0.7},
		{Link{Loss: 0.2, Burst: 5}, 5},
		{Link{Loss: 0.8, Burst: 2}, 4}, // runs of 2 cannot lose 80%
	} {
		simulate(t, func(w *world) {
			const count = 30000
			got := w.flood(tc.link, count, ms)
			runs := 0.0
			for i := 1; i < len(got); i++ {
				if got[i] > got[i-1]+1 {
					runs++
				}
			}
			lost := float64(count - len(got))
			w.near("loss", lost/count, tc.link.Loss)
			w.near("run length", lost/runs, tc.run)
		})
	}
}

func TestLinkDuplicatesDatagrams(t *testing.T) {
	simulate(t, func(w *world) {
		got := w.flood(Link{Duplicate: 0.2}, 5000, ms)
		w.near("duplicates", float64(len(got)-5000)/5000, 0.2)
	})
}

func TestReorderLosesNothing(t *testing.T) {
	simulate(t, func(w *world) {
		const count = 5000
		got := w.flood(Link{Delay: ms, Reorder: 0.2}, count, 40*ms)
		late, highest := 0.0, 0
		for _, i := range got {
			if i < highest {
				late++
			}
			highest = max(highest, i)
		}
		w.near("overtaken", late/count, 0.2)
		slices.Sort(got)
		if len(got) != count || len(slices.Compact(got)) != count {
			w.Errorf("%d datagrams arrived, want each of %d once", len(got), count)
		}
	})
	simulate(t, func(w *world) {
		w.net.SetLinks(Link{Delay: delay, Reorder: 1})
		b := w.udp(w.b)
		w.send(w.udp(w.a), w.b, "alone")
		w.recv(b, "alone")
		w.took(delay + maxHold)
	})
}

func TestSeedAloneFixesALink(t *testing.T) {
	run := func(seed uint64, noise bool) (got []int) {
		simulateSeed(t, seed, func(w *world) {
			link := Link{Jitter: 5 * ms, Loss: 0.2, Duplicate: 0.1, Reorder: 0.1}
			if noise {
				w.net.SetLinks(link)
				w.connect()
				w.send(w.udp(w.net.Host("10.0.0.3")), w.a, "noise")
			}
			got = w.flood(link, 300, ms)
		})
		return got
	}
	if !slices.Equal(run(1, false), run(1, true)) {
		t.Error("other traffic changed the fate of datagrams")
	}
	if slices.Equal(run(1, false), run(2, false)) {
		t.Error("two seeds gave the same run")
	}
}

func TestCutIsOneWayAndSparesPacketsInFlight(t *testing.T) {
	simulate(t, func(w *world) {
		client, server := w.connect()
		a, b := w.udp(w.a), w.udp(w.b)
		w.send(a, w.b, "in flight")
		w.net.Cut(w.a, w.b, UDP)
		w.net.SetLinks(Link{Delay: delay})
		w.send(a, w.b, "cut")
		w.send(b, w.a, "reverse")
		w.write(client, "tcp")
		w.recv(b, "in flight")
		w.recv(a, "reverse")
		w.read(server, "tcp")
		w.took(delay)
		w.net.Heal(w.a, w.b, UDP)
		w.send(a, w.b, "healed")
		w.recv(b, "healed")
	})
}

func TestIsolateCutsAHostBothWays(t *testing.T) {
	simulate(t, func(w *world) {
		w.net.Isolate(w.a, Both)
		a := w.udp(w.a)
		for _, h := range []*Host{w.b, w.net.Host("10.0.0.3")} {
			c := w.udp(h)
			w.send(a, h, "out")
			w.send(c, w.a, "in")
			if got := append(w.collect(a), w.collect(c)...); got != nil {
				w.Errorf("%v crossed to or from %v", got, h.IP())
			}
		}
		w.net.HealAll()
		w.send(w.udp(w.net.Host("10.0.0.4")), w.a, "healed")
		w.recv(a, "healed")
	})
}

func TestTapAndInject(t *testing.T) {
	simulate(t, func(w *world) {
		a, b := w.udp(w.a), w.udp(w.b)
		var kept Datagram
		w.net.Tap(func(d Datagram) bool {
			w.a.Traffic() // would deadlock under the lock
			if string(d.Data) == "drop" {
				kept = d
				return false
			}
			clear(d.Data)
			return true
		})
		w.send(a, w.b, "drop")
		w.send(a, w.b, "pass")
		w.recv(b, "pass")
		w.net.Tap(nil)
		w.send(a, w.b, "drop")
		w.recv(b, "drop")
		w.took(2 * delay)

		w.net.Isolate(w.b, Both)
		w.net.Inject(kept)
		w.recv(b, "drop")
		w.took(0)
	})
}

func TestNAT(t *testing.T) {
	simulate(t, func(w *world) {
		a, b := w.udp(w.a), w.udp(w.b)
		w.a.SetNAT(4242)
		w.send(a, w.b, "out")
		from := w.recv(b, "out")
		if from.String() != "10.0.0.1:4242" {
			w.Errorf("from %v", from)
		}
		_, err := b.WriteTo([]byte("mapped"), from)
		w.ok(err)
		w.send(b, w.a, "real")
		w.recv(a, "mapped")
		w.recv(a, "real")

		w.a.SetNAT(0)
		_, err = b.WriteTo([]byte("stale"), from)
		w.ok(err)
		w.send(b, w.a, "real")
		w.recv(a, "real")
	})
}

func TestPacketSocketErrors(t *testing.T) {
	simulate(t, func(w *world) {
		a := w.udp(w.a)
		_, err := w.a.ListenPacket(port)
		w.is(err, syscall.EADDRINUSE)
		if _, err = w.a.ListenPacket(1 << 16); err == nil {
			w.Error("port 65536 was accepted")
		}
		for _, bad := range []net.Addr{nil, &net.TCPAddr{}, &net.UDPAddr{Port: 1}} {
			_, err = a.WriteTo(nil, bad)
			w.is(err, syscall.EINVAL)
		}
		nowhere := net.UDPAddrFromAddrPort(netip.MustParseAddrPort("10.9.9.9:1"))
		_, err = a.WriteTo(nil, nowhere)
		w.ok(err)
		_, err = a.WriteTo(make([]byte, maxDatagram+1), nowhere)
		w.is(err, syscall.EMSGSIZE)

		w.ok(a.SetReadDeadline(time.Now().Add(time.Hour)))
		time.AfterFunc(ms, func() { _ = a.SetReadDeadline(time.Now().Add(ms)) })
		w.is(recvErr(a), os.ErrDeadlineExceeded)
		w.took(2 * ms)

		w.ok(a.Close())
		w.is(recvErr(a), net.ErrClosed)
		w.is(a.Close(), net.ErrClosed)
		w.udp(w.a)
	})
}

func TestBadSettingsPanic(t *testing.T) {
	for name, f := range map[string]func(w *world){
		"name":  func(w *world) { w.net.Host("node1") },
		"loss":  func(w *world) { w.net.SetLinks(Link{Loss: 30}) },
		"delay": func(w *world) { w.net.SetLink(w.a, w.b, Link{Delay: -1}) },
		"NAT":   func(w *world) { w.a.SetNAT(-1) },
	} {
		simulate(t, func(w *world) {
			defer func() {
				if recover() == nil {
					w.Errorf("a bad %s was accepted", name)
				}
			}()
			f(w)
		})
	}
}
