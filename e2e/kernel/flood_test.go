//go:build linux

package kernel

import (
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
)

// slowLink queues up to 100 ms of packets, and drops the rest.
const slowLink = "tbf rate 20mbit burst 16kb latency 100ms"

// fillLink slows what a host sends to its peers, and fills that link with other TCP traffic, as a backup would.
func fillLink(c *cluster, h *host) (heal func()) {
	const flows = 4
	ns, sink := h.ns, c.without(h)[0]
	h.run(tc("qdisc add dev eth0 root " + slowLink))
	var listener net.Listener
	check(c.t, sink.ns.enter(func() (err error) {
		listener, err = net.Listen("tcp", netip.AddrPortFrom(sink.addr, 0).String())
		return err
	}))
	defer listener.Close()

	var wg sync.WaitGroup
	var conns []net.Conn
	for range flows {
		var out net.Conn
		check(c.t, ns.enter(func() (err error) {
			out, err = net.DialTimeout("tcp", listener.Addr().String(), patience)
			return err
		}))
		in, err := listener.Accept()
		check(c.t, err)
		// Without this, the kernel would go on sending its buffer after the close.
		check(c.t, out.(*net.TCPConn).SetLinger(0))
		conns = append(conns, out, in)
		wg.Go(func() { _, _ = io.Copy(io.Discard, in) })
		wg.Go(func() {
			for chunk, err := make([]byte, 64<<10), error(nil); err == nil; {
				_, err = out.Write(chunk)
			}
		})
	}
	return func() {
		for _, conn := range conns {
			conn.Close()
		}
		wg.Wait()
		if h.ns == ns && strings.Contains(h.run(tc("qdisc show dev eth0 root", "qdisc del dev eth0 root")), "overlimits 0 ") {
			c.t.Errorf("the link of %s was never full", h.name)
		}
	}
}
