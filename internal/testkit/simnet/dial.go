package simnet

import (
	"context"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"
)

const (
	synRTO = time.Second
	// synGiveUp bounds a dial that has no time-out, as Linux's six retries do.
	synGiveUp = 127 * time.Second
)

// Listen opens a TCP listener; port 0 picks a free port. Its address is a *net.TCPAddr.
func (h *Host) Listen(port int) (net.Listener, error) {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	addr, err := bind(h, h.listeners, port)
	if err != nil {
		return nil, opError("listen", nil, err)
	}
	l := &listener{addr: addr}
	l.open(h, l)
	h.listeners[addr.Port()] = l
	return l, nil
}

type listener struct {
	socket
	addr    netip.AddrPort
	backlog []*conn
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.addr) }

func (l *listener) Accept() (net.Conn, error) {
	l.host.net.mu.Lock()
	defer l.host.net.mu.Unlock()
	if err := l.awaitRead(func() bool { return len(l.backlog) > 0 }); err != nil {
		return nil, opError("accept", l.Addr(), err)
	}
	c := shift(&l.backlog)
	c.open(l.host, c)
	return c, nil
}

func (l *listener) shut() {
	delete(l.host.listeners, l.addr.Port())
	for _, c := range l.backlog {
		c.abort()
	}
	l.backlog = nil
	l.release()
}

// Dial opens a stream to addr, which is ip:port. It takes one round trip, and
// retries an unanswered SYN after 1 s, 2 s, 4 s and so on. A zero timeout means 127 s.
func (h *Host) Dial(addr string, timeout time.Duration) (net.Conn, error) {
	remote, err := netip.ParseAddrPort(addr)
	if err != nil {
		return nil, opError("dial", nil, &net.AddrError{Err: "not ip:port: " + err.Error(), Addr: addr})
	}
	if timeout == 0 {
		timeout = synGiveUp
	}
	remote = netip.AddrPortFrom(remote.Addr().Unmap(), remote.Port())

	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	c, err := h.dial(remote, timeout)
	if err != nil {
		return nil, opError("dial", net.TCPAddrFromAddrPort(remote), err)
	}
	return c, nil
}

// DialContext is Dial for a [net.Dialer]'s callers. It heeds only the context's deadline.
func (h *Host) DialContext(ctx context.Context, _, addr string) (net.Conn, error) {
	var timeout time.Duration
	if deadline, ok := ctx.Deadline(); ok {
		timeout = max(time.Until(deadline), 1)
	}
	return h.Dial(addr, timeout)
}

func (h *Host) dial(remote netip.AddrPort, timeout time.Duration) (*conn, error) {
	local, err := bind(h, h.listeners, 0)
	if err != nil {
		return nil, err
	}
	c := newConn(h, local, remote)
	c.open(h, c)
	if err := c.awaitRunning(); err != nil {
		return nil, err
	}
	h.traffic.Dials++
	h.net.at(h.net.now()+timeout, func() { c.failDial(os.ErrDeadlineExceeded) })
	c.sendSYN(synRTO)
	if err := c.awaitRead(func() bool { return !c.dialing() }); err != nil {
		return nil, err
	}
	if c.peer == nil {
		c.shut()
		return nil, c.err
	}
	return c, nil
}

func (c *conn) dialing() bool { return c.peer == nil && c.err == nil && !c.closed }

func (c *conn) failDial(err error) {
	if c.dialing() {
		c.fail(err)
	}
}

func (c *conn) sendSYN(rto time.Duration) {
	if !c.dialing() {
		return
	}
	n := c.host.net
	if to := n.hosts[c.remote.Addr()]; to != nil && c.host.pathTo(to).cut&Dials == 0 {
		c.host.sendTCP(to, func() { to.receiveSYN(c) })
	}
	n.at(n.now()+rto, func() { c.sendSYN(2 * rto) })
}

func (h *Host) receiveSYN(client *conn) {
	l := h.listeners[client.remote.Port()]
	if l == nil {
		h.sendTCP(client.host, func() { client.failDial(syscall.ECONNREFUSED) })
		return
	}
	// Nothing on h refers to server until the client's first segment arrives,
	// so a repeated or abandoned SYN leaves nothing behind.
	server := newConn(h, client.remote, client.local)
	server.peer, server.listener = client, l
	h.sendTCP(client.host, func() {
		if client.dialing() {
			client.peer = server
			client.transmit(&segment{seq: handshakeSeq})
			client.wake()
		}
	})
}

// finishHandshake hands the server's end to its listener.
func (c *conn) finishHandshake() {
	l := c.listener
	c.listener = nil
	if l.closed {
		c.fail(syscall.ECONNRESET)
		return
	}
	l.backlog = append(l.backlog, c)
	l.wake()
}
