package simnet

import (
	"syscall"
	"time"
)

const (
	// maxSegment is far above a real MSS: with no fast retransmission, a large
	// write cut small would suffer much more from loss than it does in TCP.
	maxSegment = 64 << 10
	// window is how many segments a stream has in flight from a host of limited bandwidth.
	window    = 4
	rtoMargin = 200 * time.Millisecond
	maxRTO    = 60 * time.Second
	// handshakeSeq numbers the last packet of the handshake. It precedes what
	// the receiver expects, so it is retransmitted but never holds up data.
	handshakeSeq = 0
)

// segment is one Write, or part of a large one. Segments are numbered, not bytes.
type segment struct {
	seq   uint64
	data  []byte
	fin   bool
	rto   time.Duration // of the latest transmission
	acked bool          // selectively; sender.ackedBelow may cover it too
}

type sender struct {
	lastSeq    uint64
	ackedBelow uint64
	progress   uint64     // acknowledgements that brought news
	timedOut   bool       // a whole RTO has passed without progress
	unsent     []*segment // empty unless timedOut, or the window is full
}

type receiver struct {
	expected uint64
	early    map[uint64]*segment // beyond a gap
	unread   [][]byte
	eof      bool
}

// sendTCP sends one packet, and runs arrive if and when it gets there.
func (h *Host) sendTCP(to *Host, arrive func()) { h.sendSegment(to, 0, arrive) }

func (h *Host) sendSegment(to *Host, size int, arrive func()) {
	if h.down || h.frozen {
		return
	}
	p := h.pathTo(to)
	fits := p.link.MaxSegment == 0 || size <= p.link.MaxSegment
	if fits && p.cut&TCP == 0 && !p.tcp.lose(p.link) {
		h.net.at(p.arrival(&p.tcp)+h.queue(size), func() { to.whenThawed(arrive) })
	}
}

// forgotten reports whether the kernel has dropped the stream's state.
func (c *conn) forgotten() bool { return c.err != nil || c.crashes != c.host.crashes }

func (c *conn) fail(err error) {
	c.err = err
	c.unsent, c.early = nil, nil
	c.wake()
}

// abort drops the stream and sends a reset. If that is lost, the peer's next
// segment draws another.
func (c *conn) abort() {
	c.fail(syscall.ECONNRESET)
	c.host.sendTCP(c.peer.host, func() {
		if !c.dropped && !c.host.net.silentEnds {
			c.peer.fail(syscall.ECONNRESET)
		}
	})
}

func (c *conn) enqueue(s *segment) {
	c.lastSeq++
	s.seq = c.lastSeq
	c.unsent = append(c.unsent, s)
	c.flush()
}

func (c *conn) flush() {
	for len(c.unsent) > 0 && !c.timedOut && (c.host.bandwidth == 0 || c.unsent[0].seq <= c.ackedBelow+window) {
		c.transmit(shift(&c.unsent))
	}
}

// transmit sends s, and again after each RTO until it is acknowledged.
func (c *conn) transmit(s *segment) {
	from, to := c.host, c.peer.host
	ack, progress := c.expected, c.progress
	from.sendSegment(to, len(s.data), func() { c.peer.receive(s, ack) })

	if s.rto == 0 {
		// TCP's estimate of the round trip includes the queues. Without them, a full
		// uplink would send every segment twice, and collapse.
		s.rto = from.pathTo(to).link.meanDelay() + to.pathTo(from).link.meanDelay() + from.backlog() + to.backlog() + rtoMargin
	} else {
		s.rto = min(2*s.rto, maxRTO)
	}
	from.net.at(from.net.now()+s.rto, func() {
		if c.forgotten() || c.dropped || c.isAcked(s) {
			return
		}
		if c.progress == progress {
			c.timedOut = true
		}
		c.transmit(s)
	})
}

func (c *conn) isAcked(s *segment) bool { return s.acked || s.seq < c.ackedBelow }

// acknowledge notes that the peer has every segment below next, and s if it is not nil.
func (c *conn) acknowledge(next uint64, s *segment) {
	if c.forgotten() || next <= c.ackedBelow && (s == nil || c.isAcked(s)) {
		return
	}
	c.ackedBelow = max(c.ackedBelow, next)
	if s != nil {
		s.acked = true
	}
	c.progress++
	c.timedOut = false
	c.flush()
}

// receive handles the arrival of s, which also acknowledges all below ack.
func (c *conn) receive(s *segment, ack uint64) {
	if c.dropped {
		return
	}
	if c.listener != nil {
		c.finishHandshake()
	}
	if c.forgotten() || c.closed && len(s.data) > 0 && s.seq >= c.expected {
		c.abort()
		return
	}
	c.acknowledge(ack, nil)
	c.reassemble(s)
	next := c.expected
	c.host.sendTCP(c.peer.host, func() { c.peer.acknowledge(next, s) })
}

func (c *conn) reassemble(s *segment) {
	if s.seq > c.expected {
		if c.early == nil {
			c.early = make(map[uint64]*segment)
		}
		c.early[s.seq] = s
		return
	}
	for ; s != nil && s.seq == c.expected; s = c.early[c.expected] {
		delete(c.early, s.seq)
		c.expected++
		if s.fin {
			c.eof = !c.host.net.silentEnds
		} else {
			c.unread = append(c.unread, s.data)
			c.host.traffic.StreamBytesReceived += uint64(len(s.data))
		}
		c.wake()
	}
}
