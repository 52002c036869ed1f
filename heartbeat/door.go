package heartbeat

// This file is the only way between the network and the node, and the only one of the
// package that safety rests on. Each datagram that comes in is authenticated, tested for
// freshness and given to the book before anything else sees it. Each that goes out is
// stamped by the book, and echoes only what has come in.

import (
	"errors"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

// receive handles one datagram. Nothing unauthenticated gets as far as the
// node's lock, changes its state or earns a reply.
func (n *Node) receive(b []byte, from endpoint) {
	m, err := n.keys.Open(b, n.cfg.ID)
	drops := &n.socket.drops
	switch {
	case errors.Is(err, wire.ErrVersion):
		drops.version.Add(1)
	case errors.Is(err, wire.ErrUnauthentic):
		drops.unauthentic.Add(1)
	case err != nil:
		drops.malformed.Add(1)
	case m.Kind == wire.Beat && n.cfg.Accept != nil && !n.cfg.Accept(m.Payload):
		drops.version.Add(1)
	default:
		n.dispatch(&m, from)
	}
}

// dispatch takes an authentic datagram, and then tells the host.
func (n *Node) dispatch(m *wire.Message, from endpoint) {
	now := n.lock()
	before := n.presence(m.From, now)
	beat, ack := n.admit(m, from, now)
	back := before.change(n.presence(m.From, now))
	n.mu.Unlock()

	if back.From != "" && n.cfg.OnReturn != nil {
		n.cfg.OnReturn(back)
	}
	switch {
	case beat.From != "" && n.cfg.OnBeat != nil:
		n.cfg.OnBeat(beat)
	case beat.From != "":
		n.Answer(beat, beat.Term)
	case ack.From != "" && n.cfg.OnAck != nil:
		n.cfg.OnAck(ack)
	}
	if ack.Retracts {
		n.book.Agree(ack.From, m)
	}
}

// admit returns the beat or the ack, if any, that the host should see. The rest of the node may
// withhold one, and adds what it has measured.
func (n *Node) admit(m *wire.Message, from endpoint, now time.Time) (Beat, Ack) {
	l := n.linkFrom(m.From, now)
	if l == nil {
		return Beat{}, Ack{}
	}
	verdict := l.Admit(m, &n.self, now)
	if verdict < wire.Fresh {
		n.handleUnfresh(l, m, verdict, from, now)
		return Beat{}, Ack{}
	}
	n.book.Receive(l.ID, m, n.self.Epoch, now)
	if !n.handle(l, m, verdict, from, now) {
		return Beat{}, Ack{}
	}
	if m.Kind == wire.Beat {
		return Beat{
			From: l.ID, Term: m.Term, Passive: m.Has(wire.BeatPassive), Payload: m.Payload,
			RTT: n.detector.RTT(), Loss: n.detector.Params.Loss, asked: questionOf(m, from),
		}, Ack{}
	}
	sent, ok := n.self.Epoch.Add(m.BeatTS), m.Has(wire.AckOK)
	ack := Ack{
		From: l.ID, Term: m.Term, OK: ok, Passive: m.Has(wire.AckPassive), Mark: Mark(m.BeatSeq), Sent: sent,
		RTT: now.Sub(sent), Timeout: min(m.Timeout, n.timeout), Interval: l.Pace.Interval(), Loss: l.Pace.Loss,
	}
	if ok {
		ack.Promise, ack.Retracts = lease.Worth(m.Promise, 0), m.Has(wire.AckRetracts) && n.cfg.Retractions
	}
	return Beat{}, ack
}

// A question is what an answer must repeat of a heartbeat.
type question struct {
	id, seq, run uint64
	ts           time.Duration
	from         endpoint
}

func questionOf(m *wire.Message, from endpoint) question {
	return question{m.ID, m.Seq, m.Session, m.TS, from}
}

// postAck sends m as the answer to a heartbeat, unless the run that sent that is over.
func (n *Node) postAck(l *link, q question, m *wire.Message, now time.Time) {
	if q.run != l.Run() {
		return
	}
	m.Kind, m.ID, m.BeatSeq, m.BeatTS = wire.Ack, q.id, q.seq, q.ts
	n.post(l, q.from, m, now)
}

// welcome answers a datagram. The echo dates the word that the book adds.
func (n *Node) welcome(l *link, m *wire.Message, to endpoint, now time.Time) {
	n.post(l, to, &wire.Message{Kind: wire.Welcome, EchoSession: m.Session, EchoTS: m.TS, Payload: n.socket.scratch[:0]}, now)
}

// seal appends m to buf as a datagram for l, unless the book forbids it or there is no key.
func (n *Node) seal(buf []byte, l *link, m *wire.Message, now time.Time) []byte {
	n.self.Head(m, &l.Session, now)
	if !n.book.Stamp(l.ID, m, now) {
		return buf
	}
	return n.keys.Seal(m.AppendTo(buf), len(buf), l.ID)
}

// Mark returns a mark that is greater than that of every heartbeat sent so far,
// and less than that of every later one.
func (n *Node) Mark() Mark { return Mark(n.self.Seq.Add(1)) }
