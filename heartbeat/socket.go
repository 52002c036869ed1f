package heartbeat

import (
	"encoding/binary"
	"errors"
	"net"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/direct"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

// socket is the node's end of the network.
type socket struct {
	udp     *net.UDPConn   // Config.Conn, if it is exactly that
	direct  *direct.Socket // the same, where the system has cheaper calls
	out     outbox
	posted  chan struct{} // wakes the writer
	drops   dropCounters
	scratch [2 * binary.MaxVarintLen64]byte // the payload of an ack or a welcome, which would else be allocated
}

func (s *socket) open(conn net.PacketConn) {
	s.posted = make(chan struct{}, 1)
	if s.udp, _ = conn.(*net.UDPConn); s.udp != nil {
		s.direct = direct.NewSocket(s.udp)
	}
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

// post signs m and sends it, or adds it to the outbox.
func (n *Node) post(l *link, to endpoint, m *wire.Message, now time.Time) {
	out := &n.socket.out
	if to == (endpoint{}) || n.mode == Silent || len(out.buf) > maxOutbox {
		return
	}
	start := len(out.buf)
	out.buf = n.seal(out.buf, l, m, now)
	switch r := to.reply; {
	case len(out.buf) == start: // it may not be sent
	case r != nil && !r.taken && r.datagram == nil:
		r.datagram, out.buf = slices.Clone(out.buf[start:]), out.buf[:start]
	case to.carried && (n.cfg.Carry == nil || !l.member):
		out.buf = out.buf[:start]
	case n.socket.direct != nil && to.ip.IsValid():
		_ = n.socket.direct.Write(out.buf[start:], to.ip)
		out.buf = out.buf[:start]
	default:
		out.packets = append(out.packets, packet{to, l.Peer, start, len(out.buf)})
		wake.Poke(n.socket.posted)
	}
}

// A failed write is a lost datagram: the peer's silence shows it.
func (n *Node) writeLoop() {
	var out outbox
	for {
		select {
		case <-n.life.ctx.Done():
			return
		case <-n.socket.posted:
		}
		n.mu.Lock()
		out, n.socket.out = n.socket.out, outbox{out.buf[:0], out.packets[:0]}
		last := n.closing
		n.mu.Unlock()
		for _, p := range out.packets {
			switch b := out.buf[p.start:p.end]; {
			case p.to.carried:
				n.cfg.Carry(p.peer, b)
			case n.socket.udp != nil && p.to.ip.IsValid():
				_, _ = n.socket.udp.WriteToUDPAddrPort(b, p.to.ip)
			default:
				_, _ = n.cfg.Conn.WriteTo(b, p.to.addr)
			}
		}
		if last {
			n.life.cancel() // the farewell has left
		}
	}
}

func (n *Node) readLoop() {
	buf := make([]byte, wire.MaxDatagram+1) // one more, to notice a longer datagram
	const shortestPause, longestPause = 10 * time.Microsecond, 100 * time.Millisecond
	var pause time.Duration
	for {
		var size int
		var from endpoint
		var err error
		switch {
		case n.socket.direct != nil:
			size, from.ip, err = n.socket.direct.Read(buf)
		case n.socket.udp != nil:
			size, from.ip, err = n.socket.udp.ReadFromUDPAddrPort(buf)
		default:
			size, from.addr, err = n.cfg.Conn.ReadFrom(buf)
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
		case <-n.life.ctx.Done():
			return
		case <-time.After(pause):
			pause = min(2*pause+shortestPause, longestPause)
		}
	}
}
