package heartbeat

import (
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/wire"
)

// An endpoint is a socket address. A real UDP socket reads and writes the
// netip form, which needs no allocation.
type endpoint struct {
	ip   netip.AddrPort
	addr net.Addr
	// carried means Config.Carry instead, or reply if that is still waited for.
	carried bool
	reply   *reply
}

func endpointOf(addr net.Addr) endpoint {
	e := endpoint{addr: addr}
	if udp, ok := addr.(*net.UDPAddr); ok {
		ip := udp.AddrPort()
		e.ip = netip.AddrPortFrom(ip.Addr().Unmap(), ip.Port())
	}
	return e
}

func (e endpoint) valid() bool { return e.carried || e.addr != nil || e.ip.IsValid() }

func (e endpoint) equal(o endpoint) bool {
	if e.ip.IsValid() || o.ip.IsValid() {
		return e.ip.Port() == o.ip.Port() && e.ip.Addr().Unmap() == o.ip.Addr().Unmap()
	}
	return e.String() == o.String()
}

func (e endpoint) String() string {
	switch {
	case e.addr != nil:
		return e.addr.String()
	case e.ip.IsValid():
		return e.ip.String()
	}
	return ""
}

// maxOutbox is how many bytes may wait for a socket that takes none. Further
// datagrams are lost, as they might be anywhere else on their way.
const maxOutbox = MaxPeers * wire.MaxDatagram

// An outbox holds signed datagrams for the writer, so that no caller of the node's waits
// for the socket or the carrier. Those for a direct socket, which never waits, skip it.
type outbox struct {
	buf     []byte
	packets []packet
}

type packet struct {
	to         endpoint
	peer       Peer
	start, end int
}

// A failed write is a lost datagram: the peer's silence shows it.
func (n *Node) writeLoop() {
	var out outbox
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-n.posted:
		}
		n.mu.Lock()
		out, n.out = n.out, outbox{out.buf[:0], out.packets[:0]}
		last := n.closing
		n.mu.Unlock()
		for _, p := range out.packets {
			switch b := out.buf[p.start:p.end]; {
			case p.to.carried:
				n.cfg.Carry(p.peer, b)
			case n.udp != nil && p.to.ip.IsValid():
				_, _ = n.udp.WriteToUDPAddrPort(b, p.to.ip)
			default:
				_, _ = n.cfg.Conn.WriteTo(b, p.to.addr)
			}
		}
		if last {
			n.cancel() // the farewell has left
		}
	}
}

func (n *Node) readLoop() {
	buf := make([]byte, wire.MaxDatagram+1) // one more, to notice a longer datagram
	var pause time.Duration
	for {
		var size int
		var from endpoint
		var err error
		switch {
		case n.direct != nil:
			size, from.ip, err = n.direct.Read(buf)
		case n.udp != nil:
			size, from.ip, err = n.udp.ReadFromUDPAddrPort(buf)
		default:
			size, from.addr, err = n.cfg.Conn.ReadFrom(buf)
			from = endpointOf(from.addr)
		}
		if err == nil {
			pause = 0
			n.receive(buf[:size], from)
			continue
		}
		if errors.Is(err, net.ErrClosed) {
			return
		}
		// Some systems report a dead peer or a long datagram here, so only
		// errors in a row slow the loop down.
		select {
		case <-n.ctx.Done():
			return
		case <-time.After(pause):
			pause = min(2*pause+10*time.Microsecond, 100*time.Millisecond)
		}
	}
}
