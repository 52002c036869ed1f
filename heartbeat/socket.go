package heartbeat

import (
	"encoding/binary"
	"errors"
	"net"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/direct"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

const (
	// maxOutbox is how many datagrams may wait for a socket that takes none. Further
	// ones are lost, as they might be anywhere else on their way.
	maxOutbox = 4 * MaxPeers
	// Some systems report a dead peer or a long datagram as an error of the socket.
	// Reading goes on after this pause.
	readPause = time.Millisecond
)

// socket is the node's end of the network.
type socket struct {
	direct *direct.Socket // Config.Conn, where the system has cheaper calls for it
	// outbox holds datagrams for the writer, so that no caller of the node's waits for the
	// socket or the carrier. Those for a direct socket, which never waits, skip it.
	outbox  chan packet
	drops   dropCounters
	buf     [wire.MaxDatagram]byte          // the datagram that is being posted
	scratch [2 * binary.MaxVarintLen64]byte // the payload of an ack or a welcome, which would else be allocated
}

type packet struct {
	to       endpoint
	peer     Peer
	datagram []byte
}

// post signs m and sends it, or adds it to the outbox. A failed write is a lost datagram: the peer's silence shows it.
func (n *Node) post(l *link, to endpoint, m *wire.Message, now time.Time) {
	if to == (endpoint{}) || n.mode == Silent {
		return
	}
	datagram := n.seal(n.socket.buf[:0], l, m, now)
	switch r := to.reply; {
	case len(datagram) == 0: // it may not be sent
	case r != nil && !r.taken && r.datagram == nil:
		r.datagram = slices.Clone(datagram)
	case to.carried && (n.cfg.Carry == nil || !l.member):
	case n.socket.direct != nil && to.ip.IsValid() && to.ip.Addr().Zone() == "":
		_ = n.socket.direct.Write(datagram, to.ip)
	case len(n.socket.outbox) < maxOutbox: // only the holder of the node's lock adds to it
		n.socket.outbox <- packet{to, l.Peer, slices.Clone(datagram)}
	}
}

// writeLoop ends the node's life once the outbox is closed and empty, and so the farewell has left.
func (n *Node) writeLoop() {
	defer n.life.Stop()
	for p := range n.socket.outbox {
		switch {
		case p.to.carried:
			n.cfg.Carry(p.peer, p.datagram)
		case p.to.addr == nil:
			_, _ = n.cfg.Conn.WriteTo(p.datagram, net.UDPAddrFromAddrPort(p.to.ip))
		default:
			_, _ = n.cfg.Conn.WriteTo(p.datagram, p.to.addr)
		}
	}
}

func (n *Node) readLoop() {
	buf := make([]byte, wire.MaxDatagram+1) // one more, to notice a longer datagram
	for {
		var size int
		var from endpoint
		var err error
		if n.socket.direct != nil {
			size, from.ip, err = n.socket.direct.Read(buf)
		} else {
			size, from.addr, err = n.cfg.Conn.ReadFrom(buf)
		}
		switch {
		case err == nil:
			n.receive(buf[:size], from)
		case errors.Is(err, net.ErrClosed) || n.life.Stopped():
			return
		default:
			time.Sleep(readPause)
		}
	}
}
