package simnet

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"slices"
)

// conn is one end of a stream. It outlives Close for as long as it has segments
// to retransmit.
type conn struct {
	socket
	local, remote netip.AddrPort
	crashes       uint64    // the host's count when the stream began
	peer          *conn     // nil while dialing
	listener      *listener // set on the server's end until the handshake is done
	err           error     // why the stream, or the dial, failed
	dropped       bool      // nothing of the stream arrives any more

	sender
	receiver
}

func newConn(h *Host, local, remote netip.AddrPort) *conn {
	return &conn{
		socket:   socket{host: h},
		local:    local,
		remote:   remote,
		crashes:  h.crashes,
		sender:   sender{lastSeq: handshakeSeq},
		receiver: receiver{expected: handshakeSeq + 1},
	}
}

func (c *conn) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(c.local) }
func (c *conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

// Read returns what arrived before a reset first, as Linux does.
func (c *conn) Read(b []byte) (int, error) {
	c.host.net.mu.Lock()
	defer c.host.net.mu.Unlock()
	err := c.awaitRead(func() bool { return len(b) == 0 || len(c.unread) > 0 || c.eof || c.err != nil })
	switch {
	case err != nil:
		return 0, opError("read", c.RemoteAddr(), err)
	case len(b) == 0 || len(c.unread) > 0:
		return c.drain(b), nil
	case c.eof:
		return 0, io.EOF
	}
	return 0, opError("read", c.RemoteAddr(), c.err)
}

func (c *conn) drain(b []byte) (n int) {
	for n < len(b) && len(c.unread) > 0 {
		m := copy(b[n:], c.unread[0])
		n += m
		if c.unread[0] = c.unread[0][m:]; len(c.unread[0]) == 0 {
			shift(&c.unread)
		}
	}
	return n
}

// Write never waits for the peer: the send buffer has no limit.
func (c *conn) Write(b []byte) (int, error) {
	c.host.net.mu.Lock()
	defer c.host.net.mu.Unlock()
	err := c.awaitWrite()
	if err == nil {
		err = c.err
	}
	if err != nil {
		return 0, opError("write", c.RemoteAddr(), err)
	}
	c.host.traffic.StreamWrites++
	c.host.traffic.StreamBytesSent += uint64(len(b))
	for data := range slices.Chunk(b, maxSegment) {
		c.enqueue(&segment{data: bytes.Clone(data)})
	}
	return len(b), nil
}

func (c *conn) shut() {
	c.unread = nil
	c.release()
	if c.peer != nil && !c.forgotten() {
		c.enqueue(&segment{fin: true})
	}
}
