package heartbeat

import (
	"errors"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/wire"
)

// receive handles one datagram. Nothing unauthenticated gets as far as the
// node's lock, changes its state or earns a reply.
func (n *Node) receive(b []byte, from endpoint) {
	if len(b) < wire.MACSize || len(b) > wire.MaxDatagram {
		n.drops.malformed.Add(1)
		return
	}
	body, mac := b[:len(b)-wire.MACSize], b[len(b)-wire.MACSize:]
	m, err := wire.Parse(body)
	switch {
	case errors.Is(err, wire.ErrVersion):
		n.drops.version.Add(1)
		return
	case err != nil:
		n.drops.malformed.Add(1)
		return
	case string(m.From) == n.cfg.ID || !n.keys.Authentic(body, mac, n.cfg.ID):
		n.drops.unauthentic.Add(1)
		return
	case m.Kind == wire.Beat && n.cfg.Accept != nil && !n.cfg.Accept(m.Payload):
		n.drops.version.Add(1)
		return
	}

	n.mu.Lock()
	now := time.Now()
	before := n.presence(m.From, now)
	beat, ack := n.handle(&m, from, now)
	back := before.change(n.presence(m.From, now))
	if beat.From != "" {
		n.putOff(now)
	}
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
		n.agreeToRetraction(ack, &m)
	}
}

// handle returns the beat or the ack, if any, that the host should see.
func (n *Node) handle(m *wire.Message, from endpoint, now time.Time) (beat Beat, ack Ack) {
	if n.mode == Silent {
		return beat, ack
	}
	l := n.links[string(m.From)]
	if l == nil {
		if len(n.links) >= MaxPeers {
			n.drops.overflow.Add(1)
			return beat, ack
		}
		l = n.addLink(string(m.From), now)
	}

	n.excuseOversleep(now)
	v, jump := n.admit(l, m, from, now)
	switch v {
	case unproven:
		// A first contact echoes nothing, and is no fault.
		if m.EchoSession != 0 || m.Session == l.session && m.Seq <= l.seq[m.Kind] {
			n.drops.replayed.Add(1)
		}
		if m.Kind != wire.Welcome && l.mayWelcome(from, now) {
			n.welcome(l, m, from, now)
		}
		return beat, ack
	case stale:
		n.drops.replayed.Add(1)
		if m.Kind == wire.Beat && m.Term == n.term && l.ID == n.follow.leader {
			n.detector.Overtaken(m.ID)
		}
		return beat, ack
	case introduced:
		// Let the peer prove this session too, and repeat what it dropped.
		l.nextHello, l.hellos, l.report = now, hellos{burst: helloBurst}, report{}
		n.startPace(l, now)
		l.route = route{}
		n.proven(l, from, now)
		n.nextTend = now
		n.kick()
		n.notify()
	}
	n.noteReturn(l, now)
	backlog := l.voter() && n.detector.Backlog(jump, now)

	switch m.Kind {
	case wire.Hello:
		n.detector.MergeMemories(m.Payload, now)
		n.welcome(l, m, l.back(from), now)
	case wire.Welcome:
		if sent := n.epoch.Add(m.EchoTS); !sent.After(now) {
			l.welcomed(now.Sub(sent), now)
			n.proven(l, from, now)
		}
	case wire.Beat:
		beat = n.handleBeat(l, m, from, now)
	case wire.Ack:
		if ack = n.handleAck(l, m, now); ack.From != "" {
			n.proven(l, from, now)
		}
	case wire.Report:
		n.handleReport(l, m, backlog, now)
	}
	n.react(now)
	return beat, ack
}
