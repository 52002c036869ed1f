package lease

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

// Receive takes an authentic, fresh datagram. epoch is this node's [wire.Self.Epoch], and
// from is the sender's ID.
func (b *Book) Receive(from string, m *wire.Message, epoch, now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	r := Reign{Leader: from, Run: m.Session, Term: m.Term}
	echoed := epoch.Add(m.EchoTS) // the datagram was made after this
	b.witness.noteRun(r)
	switch {
	case m.Kind == wire.Beat:
		b.hear(r, now)
		b.takeBeat(r, m, echoed, now)
	case m.Kind == wire.Ack && m.Has(wire.AckOK) && b.leads(m.Term):
		b.account(from).takeAck(m, epoch.Add(m.BeatTS), now)
	case m.Kind == wire.Report && m.Has(wire.ReportResigned):
		b.witness.noteResignation(r)
		b.voter.Release(r)
		b.released.Broadcast()
	case m.Kind == wire.Welcome && !echoed.After(now):
		if term, ended, group, ok := wire.ParseWord(m.Payload); ok {
			b.account(from).word = Word{echoed, term, ended, group}
		}
	}
}

// takeBeat heeds a leader of any term, since a waiver may be overtaken by the transfer that it is for.
func (b *Book) takeBeat(r Reign, m *wire.Message, echoed, now time.Time) {
	if m.Has(wire.BeatWaiver) {
		b.voter.Waive(r, now)
		b.released.Broadcast()
		return
	}
	if m.Has(wire.BeatLease) {
		b.voter.Vouch(r, echoed, now)
	}
	if m.Has(wire.BeatRetracted) {
		b.voter.Retracted(r, echoed)
		b.released.Broadcast()
	}
}

func (p *promised) takeAck(m *wire.Message, sent, now time.Time) {
	switch worth := Worth(m.Promise, 0); {
	case sent.After(now):
	case m.Has(wire.AckRetracts):
		p.retract(sent, worth, now)
		p.asked = retraction{m.Session, m.TS}
	default:
		p.credit(sent, worth, true)
		p.asked, p.agreed = retraction{}, retraction{}
	}
}

// Agree lets heartbeats tell a member that the retraction in its latest answer is agreed to. The
// Book has stopped counting on the earlier promises by then. A host that counts them too must have as well.
func (b *Book) Agree(from string, m *wire.Message) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if a := b.account(from); a.asked == (retraction{m.Session, m.TS}) {
		a.agreed = a.asked
	}
}

// Stamp writes the fields that leases rest on into a message whose header is complete, and
// reports whether it may be sent. What those fields held before is only advice.
// In an answer, BeatTS must be the TS of a heartbeat that has arrived by now, since the leader counts from it.
func (b *Book) Stamp(to string, m *wire.Message, now time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case m.Kind == wire.Beat:
		b.stampBeat(b.account(to).agreed, m, now)
		return b.leads(m.Term)
	case m.Kind == wire.Ack:
		b.stampAck(Reign{Leader: to, Run: m.EchoSession, Term: m.Term}, m, now)
	case m.Kind == wire.Report && m.Has(wire.ReportResigned):
		b.over = max(b.over, m.Term) // which makes it true
	case m.Kind == wire.Welcome:
		m.Payload = m.Payload[:0]
		if w, ok := b.word(now); ok {
			m.Payload = wire.AppendWord(m.Payload, w.Term, w.Ended, w.Group)
		}
	}
	return true
}

func (b *Book) stampBeat(agreed retraction, m *wire.Message, now time.Time) {
	agrees := agreed.run != 0 && agreed.run == m.EchoSession
	if agrees {
		m.EchoTS = agreed.ts // names that answer; an earlier echo only makes BeatLease vouch for less
	}
	m.Set(wire.BeatRetracted, agrees)
	m.Set(wire.BeatWaiver, b.waived)
	m.Set(wire.BeatLease, b.holds(m.Term, now))
}

// stampAck accepts a heartbeat only if this node has voted in no later term, and books the promise before it leaves.
// r has the ack's own term, which the layer sets to the heartbeat's whenever it accepts one. The leader counts no ack of another term.
func (b *Book) stampAck(r Reign, m *wire.Message, now time.Time) {
	m.Set(wire.AckOK, m.Has(wire.AckOK) && r.Term >= b.stored)
	m.Promise = b.promise(r, true, min(m.Promise, b.limit()), now)
	mayAsk := m.Has(wire.AckRetracts) && m.Promise > 0
	m.Set(wire.AckRetracts, false)
	if mayAsk {
		m.Set(wire.AckRetracts, b.voter.Retract(now, m.Promise))
	}
}
