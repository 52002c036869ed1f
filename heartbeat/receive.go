package heartbeat

import (
	"errors"
	"time"
)

// receive handles one datagram. Nothing unauthenticated gets as far as the
// node's lock, changes its state or earns a reply.
func (n *Node) receive(b []byte, from endpoint) {
	if len(b) < macSize || len(b) > maxDatagram {
		n.drops.malformed.Add(1)
		return
	}
	body, mac := b[:len(b)-macSize], b[len(b)-macSize:]
	m, err := parse(body)
	switch {
	case errors.Is(err, errVersion):
		n.drops.version.Add(1)
		return
	case err != nil:
		n.drops.malformed.Add(1)
		return
	case string(m.from) == n.cfg.ID || !n.keys.authentic(body, mac, n.cfg.ID):
		n.drops.unauthentic.Add(1)
		return
	case m.kind == kindBeat && n.cfg.Accept != nil && !n.cfg.Accept(m.payload):
		n.drops.version.Add(1)
		return
	}

	n.mu.Lock()
	beat, ack := n.handle(&m, from, time.Now())
	n.mu.Unlock()

	switch {
	case beat.From != "" && n.cfg.OnBeat != nil:
		n.cfg.OnBeat(beat)
	case beat.From != "":
		n.Answer(beat, beat.Term)
	case ack.From != "" && n.cfg.OnAck != nil:
		n.cfg.OnAck(ack)
	}
}

// handle returns the beat or the ack, if any, that the host should see.
func (n *Node) handle(m *message, from endpoint, now time.Time) (beat Beat, ack Ack) {
	if n.mode == Silent {
		return beat, ack
	}
	l := n.links[string(m.from)]
	if l == nil {
		if len(n.links) >= MaxPeers {
			n.drops.overflow.Add(1)
			return beat, ack
		}
		l = n.addLink(string(m.from), now)
	}

	v, jump := n.admit(l, m, from, now)
	switch v {
	case unproven:
		// A first contact echoes nothing, and is no fault.
		if m.echoSession != 0 || m.session == l.session && m.seq <= l.seq[m.kind] {
			n.drops.replayed.Add(1)
		}
		if m.kind != kindWelcome && l.mayWelcome(from, now) {
			n.welcome(l, m, from, now)
		}
		return beat, ack
	case stale:
		n.drops.replayed.Add(1)
		if m.kind == kindBeat && m.term == n.term && l.ID == n.follow.leader {
			n.tuner.AddID(m.id)
		}
		return beat, ack
	case introduced:
		// Let the peer prove this session too, and repeat what it dropped.
		l.lead.next, l.nextHello, l.report = now, now, report{}
		n.nextTend = now
		n.kick()
		n.notify()
	}
	n.noteReturn(l, now)
	backlog := n.excuseBacklog(jump, l, now)

	switch m.kind {
	case kindHello:
		n.welcome(l, m, l.source, now)
	case kindWelcome:
		if sent := n.epoch.Add(m.echoTS); !sent.After(now) {
			l.welcomed(now.Sub(sent), now)
		}
	case kindBeat:
		beat = n.handleBeat(l, m, now)
	case kindAck:
		ack = n.handleAck(l, m, now)
	case kindReport:
		n.handleReport(l, m, backlog, now)
	}
	return beat, ack
}
