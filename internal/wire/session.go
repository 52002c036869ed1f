package wire

import (
	"math/rand/v2"
	"sync/atomic"
	"time"
)

// A Self is one run of this node, as its datagrams name it.
type Self struct {
	ID  []byte
	Run uint64
	// Epoch is when the run began. Its times on the wire count from there.
	Epoch time.Time
	// Seq is the number of its last datagram.
	Seq atomic.Uint64
}

// Unique returns a random number that is not 0, such as names a run. It need not be secret, and the system seeds each process.
func Unique() uint64 { return rand.Uint64() | 1 }

// Head fills in the header of a message to a peer. Unless m echoes something
// already, it echoes the last datagram accepted from that peer.
func (s *Self) Head(m *Message, to *Session, now time.Time) {
	m.From, m.Session, m.Seq, m.TS = s.ID, s.Run, s.Seq.Add(1), now.Sub(s.Epoch)
	if m.EchoSession == 0 {
		m.EchoSession, m.EchoTS = to.run, to.clock
	}
}

// A Session tells one peer's fresh datagrams from replayed ones. It needs no common clock,
// stores nothing, and may be replaced by a new one at any time. Its caller serializes the calls.
type Session struct {
	run   uint64          // the peer's that is proven, or 0
	seq   [KindEnd]uint64 // the newest accepted, by kind
	clock time.Duration   // the peer's, in the last datagram accepted
	// heard is when that was, or else when the Session was made. Another run must echo a
	// later time to be believed, since a past run cannot have seen one.
	heard time.Time
}

// NewSession returns that of a peer which has not been heard.
func NewSession(now time.Time) Session { return Session{heard: now} }

// Run returns the peer's proven run, or 0.
func (s *Session) Run() uint64 { return s.run }

// Heard returns when its last datagram was accepted.
func (s *Session) Heard() time.Time { return s.heard }

// A Verdict says what an authentic datagram is worth.
type Verdict uint8

const (
	// Stranger is a first contact, which echoes nothing.
	Stranger Verdict = iota
	// Unproven is of a run that may be over.
	Unproven
	// Stale is repeated or overtaken.
	Stale
	// Fresh was made for this run of this node, and after all of its kind that were accepted.
	Fresh
	// Introduced is Fresh, and the first of its sender's run.
	Introduced
)

// Admit judges an authentic datagram, and records it if it is fresh.
func (s *Session) Admit(m *Message, self *Self, now time.Time) Verdict {
	known := m.Session == s.run
	repeated := known && m.Seq <= s.seq[m.Kind]
	mayBePast := !known && self.Epoch.Add(m.EchoTS).Before(s.heard)
	verdict := Fresh
	switch {
	case m.EchoSession == 0 && !repeated:
		return Stranger
	case m.EchoSession != self.Run || mayBePast:
		return Unproven
	case repeated:
		return Stale
	case !known:
		verdict, s.run = Introduced, m.Session
		for kind := range s.seq {
			s.seq[kind] = m.Seq - 1
		}
	}
	s.seq[m.Kind], s.clock, s.heard = m.Seq, m.TS, now
	return verdict
}
