package simnet

import (
	"bytes"
	"fmt"
	"maps"
	"math"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"
)

const (
	receiveQueue = 1024  // datagrams
	maxDatagram  = 65507 // bytes, as over IPv4
	maxHold      = 250 * time.Millisecond
)

// Datagram is a UDP packet.
type Datagram struct {
	From, To netip.AddrPort
	Data     []byte
}

// Inject delivers a copy of d at once, past links, cuts and the tap.
func (n *Network) Inject(d Datagram) {
	d.Data = bytes.Clone(d.Data)
	n.mu.Lock()
	defer n.mu.Unlock()
	if h := n.hosts[d.To.Addr().Unmap()]; h != nil {
		h.receiveDatagram(d)
	}
}

// ListenPacket opens a UDP socket; port 0 picks a free port. Its addresses are
// *net.UDPAddr. It queues 1024 datagrams and drops further ones.
func (h *Host) ListenPacket(port int) (net.PacketConn, error) {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	addr, err := bind(h, h.packets, port)
	if err != nil {
		return nil, opError("listen", nil, err)
	}
	c := &packetConn{addr: addr}
	c.open(h, c)
	h.packets[addr.Port()] = c
	return c, nil
}

type packetConn struct {
	socket
	addr  netip.AddrPort
	queue []Datagram
}

func (c *packetConn) LocalAddr() net.Addr { return net.UDPAddrFromAddrPort(c.addr) }

// AwaitSimulatedCPU holds up a timer of the socket's process, for package sched.
func (c *packetConn) AwaitSimulatedCPU() {
	c.host.net.mu.Lock()
	late := c.host.lateness
	c.host.net.mu.Unlock()
	time.Sleep(late)
	c.AwaitSimulatedResume()
}

// AwaitSimulatedResume holds up any goroutine of it while it is paused.
func (c *packetConn) AwaitSimulatedResume() {
	c.host.net.mu.Lock()
	defer c.host.net.mu.Unlock()
	_ = c.awaitRunning() // a closed socket's process runs on, to its end
}

func (c *packetConn) shut() {
	delete(c.host.packets, c.addr.Port())
	c.queue = nil
	c.release()
}

func (c *packetConn) ReadFrom(b []byte) (int, net.Addr, error) {
	c.host.net.mu.Lock()
	defer c.host.net.mu.Unlock()
	if err := c.awaitRead(func() bool { return len(c.queue) > 0 }); err != nil {
		return 0, nil, opError("read", c.LocalAddr(), err)
	}
	d := shift(&c.queue)
	return copy(b, d.Data), net.UDPAddrFromAddrPort(d.From), nil
}

func (c *packetConn) WriteTo(b []byte, addr net.Addr) (int, error) {
	to, err := destination(addr)
	if err != nil {
		return 0, opError("write", nil, err)
	}
	if len(b) > maxDatagram {
		return 0, opError("write", addr, syscall.EMSGSIZE)
	}

	h, n := c.host, c.host.net
	n.mu.Lock()
	if err := c.awaitWrite(); err != nil {
		n.mu.Unlock()
		return 0, opError("write", addr, err)
	}
	h.traffic.DatagramsSent++
	h.traffic.DatagramBytesSent += uint64(len(b))
	from := c.addr
	if h.natPort != 0 {
		from = netip.AddrPortFrom(h.ip, h.natPort)
	}
	if tap := n.tap; tap != nil {
		crashes := h.crashes
		n.mu.Unlock()
		pass := tap(Datagram{From: from, To: to, Data: bytes.Clone(b)})
		n.mu.Lock()
		if !pass || h.crashes != crashes {
			n.mu.Unlock()
			return len(b), nil
		}
	}
	h.sendDatagram(Datagram{From: from, To: to, Data: bytes.Clone(b)})
	n.mu.Unlock()
	return len(b), nil
}

func destination(addr net.Addr) (netip.AddrPort, error) {
	udp, _ := addr.(*net.UDPAddr)
	to := udp.AddrPort()
	if !to.IsValid() || udp.Port <= 0 || udp.Port > math.MaxUint16 {
		return to, fmt.Errorf("%T %v is not a *net.UDPAddr with an IP and a port: %w", addr, addr, syscall.EINVAL)
	}
	return netip.AddrPortFrom(to.Addr().Unmap(), to.Port()), nil
}

func (h *Host) sendDatagram(d Datagram) {
	to := h.net.hosts[d.To.Addr()]
	if to == nil {
		return
	}
	p := h.pathTo(to)
	if p.cut&UDP != 0 || p.udp.lose(p.link) {
		return
	}
	deliver := func() { to.receiveDatagram(d) }
	queued := h.queue(len(d.Data))
	p.carryDatagram(queued, deliver)
	if p.udp.roll(p.link.Duplicate) {
		p.carryDatagram(queued, deliver)
	}
}

func (p *path) carryDatagram(queued time.Duration, deliver func()) {
	t := p.arrival(&p.udp) + queued
	if p.udp.roll(p.link.Reorder) {
		p.hold(t, deliver)
		return
	}
	p.net.at(t, deliver)
	for _, release := range p.held {
		p.net.at(t, release)
	}
	p.held = nil
}

// hold keeps back a datagram that is due at t until the next one that is not
// held has arrived. A fixed extra delay would not reorder slowly paced traffic.
func (p *path) hold(t time.Duration, deliver func()) {
	delivered := false
	release := func() {
		// Jitter can bring the overtaker in before t.
		p.net.at(max(t, p.net.now()), func() {
			if !delivered {
				delivered = true
				deliver()
			}
		})
	}
	p.held = append(p.held, release)
	p.net.at(t+maxHold, release)
}

func (h *Host) receiveDatagram(d Datagram) {
	port := d.To.Port()
	c := h.packets[port]
	if c == nil && port != 0 && port == h.natPort && len(h.packets) > 0 {
		c = h.packets[slices.Min(slices.Collect(maps.Keys(h.packets)))]
	}
	if c == nil || len(c.queue) >= receiveQueue {
		return
	}
	h.traffic.DatagramsReceived++
	h.traffic.DatagramBytesReceived += uint64(len(d.Data))
	c.queue = append(c.queue, d)
	c.wake()
}
