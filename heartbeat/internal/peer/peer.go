// Package peer is what a node knows of one other: which run of it is speaking, where its
// datagrams go and by which way, whether it answers, and how long a round trip takes.
//
// The package has no clock or socket, and its caller serializes the calls.
package peer

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

// A peer answers unless this many hellos in a row have had no answer, which allows for two lost ones.
const missedHellos = 3

// A Peer is that knowledge. New makes one.
type Peer struct {
	Addresses
	Route
	RoundTrip
	// Pace is in use while this node leads.
	Pace Pace

	run   uint64               // the one that is proven, or 0
	seq   [wire.KindEnd]uint64 // the newest accepted, by kind
	clock time.Duration        // the peer's, in the last datagram accepted
	// heard is when that was, or else when the Peer was made. Another run must echo a
	// later time to be believed, since a past run cannot have seen one.
	heard time.Time
}

// New returns a peer that has not been heard.
func New(now time.Time) Peer { return Peer{heard: now} }

// Run returns the session of the peer's proven run, or 0.
func (p *Peer) Run() uint64 { return p.run }

// Echo returns the peer's clock in the last datagram accepted.
func (p *Peer) Echo() time.Duration { return p.clock }

// Heard returns when that datagram came.
func (p *Peer) Heard() time.Time { return p.heard }

// A Verdict says what an authentic datagram is worth.
type Verdict uint8

const (
	// Stranger is a first contact, which echoes nothing.
	Stranger Verdict = iota
	// Unproven is of a run that may be over.
	Unproven
	// Stale is repeated or overtaken.
	Stale
	// Fresh is new.
	Fresh
	// Introduced is new, and the first of its run.
	Introduced
)

// Admit judges an authentic datagram, given this node's own run and the start of its clock, and
// records it if it is new.
func (p *Peer) Admit(m *wire.Message, from Address, self uint64, epoch, now time.Time) Verdict {
	v, repeated := Fresh, m.Session == p.run && m.Seq <= p.seq[m.Kind]
	switch {
	case m.EchoSession == 0 && !repeated:
		return Stranger
	case m.EchoSession != self || m.Session != p.run && epoch.Add(m.EchoTS).Before(p.heard):
		return Unproven
	case repeated:
		p.noteSource(from, m.Seq, false, p.Latest(), now)
		return Stale
	case m.Session != p.run:
		// The hellos let the peer prove this node's run too, and time the path to the new one.
		v, p.run, p.source, p.Route, p.count = Introduced, m.Session, Address{}, Route{burst: samples}, 0
		for k := range p.seq {
			p.seq[k] = m.Seq - 1
		}
	}
	p.seq[m.Kind], p.clock, p.heard = m.Seq, m.TS, now
	p.noteSource(from, m.Seq, true, p.Latest(), now)
	return v
}

// Answering reports whether the path works in both directions, given the interval between hellos.
func (p *Peer) Answering(helloInterval time.Duration, now time.Time) bool {
	return !p.answered.IsZero() && now.Sub(p.answered) < missedHellos*helloInterval+p.Latest()
}

// Readdress forgets where the peer was, since it has been given another address.
func (p *Peer) Readdress() { p.resolved, p.answered = Address{}, time.Time{} }
