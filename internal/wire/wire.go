// Package wire is the datagram's codec, its keys and its freshness. It has no clock, I/O or
// goroutine. A datagram is authentic if [Keyring.Open] takes it, and fresh if [Session.Admit] says so.
//
// Every later release must understand what this one writes: add flags or payload,
// and change nothing.
package wire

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
	// MACSize is the length of the MAC that ends each datagram.
	MACSize = 16

	// MaxIDLength is the longest node ID, in bytes.
	MaxIDLength = 255
	// MaxPayload is the most that a heartbeat or a report carries for the host.
	MaxPayload = 512
	// MaxDatagram fits the smallest IPv6 MTU, so none is fragmented.
	MaxDatagram = 1024
)

var (
	errMalformed = errors.New("malformed datagram")
	// ErrVersion is for a datagram of a later release.
	ErrVersion = errors.New("unknown datagram version")
	// ErrUnauthentic is for one that no key has signed for this node.
	ErrUnauthentic = errors.New("unauthentic datagram")
)

// Kind says what a datagram is for.
type Kind uint8

// The kinds, and one past the last.
const (
	Hello   Kind = iota + 1 // asks for a welcome
	Welcome                 // echoes a datagram at once: proves a session, times the link
	Beat
	Ack
	Report // a suspicion, its withdrawal, or a leader's resignation
	KindEnd
)

// Unknown flags are ignored, so a later release may add some.
const (
	BeatPassive   = 1 << 0 // the leader only measures: do not act on its silence sooner
	BeatWaiver    = 1 << 1 // the leader claims no lease for the rest of this term
	BeatLease     = 1 << 2 // it holds the lease as it sends this
	BeatRetracted = 1 << 3 // it has agreed to the retraction that this echoes
	// Bits 8 to 15 hold the failure tolerance, which package heartbeat encodes.

	AckOK       = 1 << 0
	AckTuned    = 1 << 1
	AckPassive  = 1 << 2
	AckArmed    = 1 << 3
	AckRetracts = 1 << 4 // count on this promise, and on no earlier one

	ReportSuspect  = 1 << 0
	ReportResigned = 1 << 1
	ReportRepeat   = 1 << 2 // this suspicion has been reported before
	// Bit 3 is taken: earlier releases set it if the leader that has resigned had lost its lease.
)

// LossUnit is a loss rate of 1 on the wire.
const LossUnit = 10_000

// A Message is a datagram without its MAC. Its slices point into the buffer
// that it was parsed from.
type Message struct {
	Kind Kind
	From []byte

	// A session names one run of a node, and seq and ts count within it. The
	// echo repeats the receiver's own, which proves that the datagram is recent.
	Session, EchoSession uint64
	Seq                  uint64
	TS, EchoTS           time.Duration

	Flags, Term   uint64
	ID            uint64
	RTT, Interval time.Duration
	Rank, Live    uint64
	TTL           time.Duration

	BeatSeq                  uint64
	BeatTS, Promise, Timeout time.Duration
	Deviation, Reach         time.Duration
	Loss, K                  uint64

	Payload []byte
}

// Has reports whether a flag is set.
func (m *Message) Has(flag uint64) bool { return m.Flags&flag != 0 }

// Set sets or clears a flag.
func (m *Message) Set(flag uint64, set bool) {
	m.Flags &^= flag
	if set {
		m.Flags |= flag
	}
}

// fields visits the varints in wire order. Both directions use it, so they
// cannot disagree.
func (m *Message) fields(c *codec) {
	c.number(&m.Seq)
	c.duration(&m.TS)
	c.duration(&m.EchoTS)
	if m.Kind == Hello || m.Kind == Welcome {
		return
	}
	c.number(&m.Flags)
	c.number(&m.Term)
	if m.Kind == Report {
		c.number(&m.Rank)
		c.duration(&m.TTL)
		return
	}
	c.number(&m.ID)
	c.duration(&m.RTT)
	c.duration(&m.Interval)
	if m.Kind == Beat {
		c.number(&m.Rank)
		c.number(&m.Live)
		return
	}
	c.number(&m.BeatSeq)
	c.duration(&m.BeatTS)
	c.duration(&m.Promise)
	c.duration(&m.Timeout)
	c.duration(&m.Deviation)
	c.number(&m.Loss)
	c.number(&m.K)
	c.duration(&m.Reach)
}

// AppendTo appends the message, without a MAC.
func (m *Message) AppendTo(b []byte) []byte {
	b = append(b, version, byte(m.Kind), byte(len(m.From)))
	b = append(b, m.From...)
	b = binary.BigEndian.AppendUint64(b, m.Session)
	b = binary.BigEndian.AppendUint64(b, m.EchoSession)
	c := codec{buf: b, writing: true}
	m.fields(&c)
	return append(c.buf, m.Payload...)
}

// Parse reads a datagram that has had its MAC cut off.
func Parse(b []byte) (Message, error) {
	if len(b) < 3 {
		return Message{}, errMalformed
	}
	if b[0] != version {
		return Message{}, ErrVersion
	}
	m, idLen := Message{Kind: Kind(b[1])}, int(b[2])
	b = b[3:]
	if m.Kind == 0 || m.Kind >= KindEnd || idLen == 0 || len(b) < idLen+16 {
		return Message{}, errMalformed
	}
	m.From, b = b[:idLen], b[idLen:]
	m.Session, m.EchoSession = binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])
	c := codec{buf: b[16:]}
	m.fields(&c)
	if c.failed || m.Session == 0 || len(c.buf) > MaxPayload {
		return Message{}, errMalformed
	}
	m.Payload = c.buf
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
	value, n := binary.Uvarint(c.buf)
	if n <= 0 {
		c.failed = true
		return
	}
	*v, c.buf = value, c.buf[n:]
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
