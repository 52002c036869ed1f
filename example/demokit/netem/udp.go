package netem

import (
	"bytes"
	"errors"
	"net"
	"time"
)

const maxDatagram = 64 << 10

// serveUDP works like a NAT: each source gets a socket of its own towards the
// target, so that replies find their way back. The sockets last until Close,
// which suits a fixed set of nodes.
func (p *Proxy) serveUDP(front net.PacketConn) {
	flows := map[string]func([]byte){}
	buf := make([]byte, maxDatagram)
	for {
		n, src, err := front.ReadFrom(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			continue
		}
		send, ok := flows[src.String()]
		if !ok {
			if send, err = p.openFlow(front, src); err != nil {
				continue
			}
			flows[src.String()] = send
		}
		send(buf[:n])
	}
}

// openFlow returns a function that sends src's datagrams to the target.
func (p *Proxy) openFlow(front net.PacketConn, src net.Addr) (func([]byte), error) {
	back, err := net.Dial("udp", p.target)
	if err != nil {
		return nil, err
	}
	p.wg.Go(func() {
		<-p.ctx.Done()
		back.Close()
	})
	// A failed write is one more lost datagram.
	forward := p.delayLine(func(b []byte) { _, _ = back.Write(b) })
	reply := p.delayLine(func(b []byte) { _, _ = front.WriteTo(b, src) })
	p.wg.Go(func() {
		buf := make([]byte, maxDatagram)
		for {
			// Other errors only say that the target is not listening yet.
			if n, err := back.Read(buf); err == nil {
				reply(buf[:n])
			} else if errors.Is(err, net.ErrClosed) {
				return
			}
		}
	})
	return forward, nil
}

// delayLine returns a function that hands datagrams to deliver, in order and
// half an RTT later, unless they are lost.
func (p *Proxy) delayLine(deliver func([]byte)) func([]byte) {
	queue := make(chan packet, queueLen)
	p.wg.Go(func() {
		for {
			select {
			case pkt := <-queue:
				if sleepUntil(p.ctx, pkt.due) {
					deliver(pkt.data)
				}
			case <-p.ctx.Done():
				return
			}
		}
	})
	return func(b []byte) {
		if p.link.lost() {
			return
		}
		select {
		case queue <- packet{time.Now().Add(p.link.RTT / 2), bytes.Clone(b)}:
		default: // A full queue drops, as a router's does.
		}
	}
}
