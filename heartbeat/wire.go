package heartbeat

import (
	"encoding/binary"
	"errors"
	"math"
	"time"
)

// The datagram, version 1. Numbers are unsigned varints and times are
// nanoseconds, unless a size is given.
//
//	version(1) kind(1) len(1) sender  session(8) echoSession(8) seq ts echoTS
//	body  payload  MAC(16)
//
//	hello, welcome:  no body
//	beat:    flags term id rtt h rank live
//	ack:     flags term id rtt h beatSeq beatTS promise Et deviation loss K reach
//	report:  flags term rank ttl
//
// docs/wire-format.md explains each field.
const (
	version = 1
	macSize = 16

	// MaxIDLength is the longest node ID, in bytes.
	MaxIDLength = 255
	// MaxPayload is the most that a heartbeat or a report carries for the host.
	MaxPayload = 512
	// MaxPeers is the most peers that a node keeps state for.
	MaxPeers = 256
	// The largest datagram fits the smallest IPv6 MTU, so none is fragmented.
	maxDatagram = 1024
)

var (
	errMalformed = errors.New("malformed datagram")
	errVersion   = errors.New("unknown datagram version")
)

type kind uint8

const (
	kindHello   kind = iota + 1 // asks for a welcome
	kindWelcome                 // echoes a datagram at once: proves a session, times the link
	kindBeat
	kindAck
	kindReport // a suspicion, its withdrawal, or a leader's resignation
	kindEnd
)

// Unknown flags are ignored, so a later release may add some.
const (
	beatPassive = 1 << 0 // the leader only measures: do not act on its silence sooner
	beatWaiver  = 1 << 1 // the leader claims no lease for the rest of this term
	beatLease   = 1 << 2 // it holds the lease as it sends this

	ackOK      = 1 << 0
	ackTuned   = 1 << 1
	ackPassive = 1 << 2
	ackArmed   = 1 << 3

	reportSuspect  = 1 << 0
	reportResigned = 1 << 1
	reportRepeat   = 1 << 2 // this suspicion has been reported before
)

// lossUnit is a loss rate of 1 on the wire.
const lossUnit = 10_000

// A message is a datagram without its MAC. Its slices point into the buffer
// that it was parsed from.
type message struct {
	kind kind
	from []byte

	// A session names one run of a node, and seq and ts count within it. The
	// echo repeats the receiver's own, which proves that the datagram is recent.
	session, echoSession uint64
	seq                  uint64
	ts, echoTS           time.Duration

	flags, term   uint64
	id            uint64
	rtt, interval time.Duration
	rank, live    uint64
	ttl           time.Duration

	beatSeq                  uint64
	beatTS, promise, timeout time.Duration
	deviation, reach         time.Duration
	loss, k                  uint64

	payload []byte
}

// fields visits the varints in wire order. Both directions use it, so they
// cannot disagree.
func (m *message) fields(c *codec) {
	c.number(&m.seq)
	c.duration(&m.ts)
	c.duration(&m.echoTS)
	if m.kind == kindHello || m.kind == kindWelcome {
		return
	}
	c.number(&m.flags)
	c.number(&m.term)
	if m.kind == kindReport {
		c.number(&m.rank)
		c.duration(&m.ttl)
		return
	}
	c.number(&m.id)
	c.duration(&m.rtt)
	c.duration(&m.interval)
	if m.kind == kindBeat {
		c.number(&m.rank)
		c.number(&m.live)
		return
	}
	c.number(&m.beatSeq)
	c.duration(&m.beatTS)
	c.duration(&m.promise)
	c.duration(&m.timeout)
	c.duration(&m.deviation)
	c.number(&m.loss)
	c.number(&m.k)
	c.duration(&m.reach)
}

func (m *message) appendTo(b []byte) []byte {
	b = append(b, version, byte(m.kind), byte(len(m.from)))
	b = append(b, m.from...)
	b = binary.BigEndian.AppendUint64(b, m.session)
	b = binary.BigEndian.AppendUint64(b, m.echoSession)
	c := codec{buf: b, writing: true}
	m.fields(&c)
	return append(c.buf, m.payload...)
}

func parse(b []byte) (message, error) {
	if len(b) < 3 {
		return message{}, errMalformed
	}
	if b[0] != version {
		return message{}, errVersion
	}
	m, idLen := message{kind: kind(b[1])}, int(b[2])
	b = b[3:]
	if m.kind == 0 || m.kind >= kindEnd || idLen == 0 || len(b) < idLen+16 {
		return message{}, errMalformed
	}
	m.from, b = b[:idLen], b[idLen:]
	m.session, m.echoSession = binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])
	c := codec{buf: b[16:]}
	m.fields(&c)
	if c.failed || m.session == 0 || len(c.buf) > MaxPayload {
		return message{}, errMalformed
	}
	m.payload = c.buf
	return m, nil
}

// A codec appends varints to buf, or consumes them from it.
type codec struct {
	buf             []byte
	writing, failed bool
}

func (c *codec) number(v *uint64) {
	if c.writing {
		c.buf = binary.AppendUvarint(c.buf, *v)
		return
	}
	var n int
	if *v, n = binary.Uvarint(c.buf); n <= 0 {
		c.failed = true
		return
	}
	c.buf = c.buf[n:]
}

// maxWireDuration is 36 years: sums of a few such values cannot overflow.
const maxWireDuration = math.MaxInt64 / 8

func (c *codec) duration(d *time.Duration) {
	v := uint64(max(*d, 0))
	c.number(&v)
	if !c.writing {
		*d = time.Duration(min(v, maxWireDuration))
	}
}
