package heartbeat

import (
	"errors"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/election"
	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/peer"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

// receive handles one datagram. Nothing unauthenticated gets as far as the
// node's lock, changes its state or earns a reply.
func (n *Node) receive(b []byte, from endpoint) {
	if len(b) < wire.MACSize || len(b) > wire.MaxDatagram {
		n.socket.drops.malformed.Add(1)
		return
	}
	body, mac := b[:len(b)-wire.MACSize], b[len(b)-wire.MACSize:]
	m, err := wire.Parse(body)
	switch {
	case errors.Is(err, wire.ErrVersion):
		n.socket.drops.version.Add(1)
		return
	case err != nil:
		n.socket.drops.malformed.Add(1)
		return
	case string(m.From) == n.cfg.ID || !n.keys.Authentic(body, mac, n.cfg.ID):
		n.socket.drops.unauthentic.Add(1)
		return
	case m.Kind == wire.Beat && n.cfg.Accept != nil && !n.cfg.Accept(m.Payload):
		n.socket.drops.version.Add(1)
		return
	}

	now := n.lock()
	before := n.presence(m.From, now)
	beat, ack := n.handle(&m, from, now)
	back := before.change(n.presence(m.From, now))
	if beat.From != "" {
		n.putOff(now)
	}
	n.unlock()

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
			n.socket.drops.overflow.Add(1)
			return beat, ack
		}
		l = n.addLink(string(m.From), now)
	}

	switch verdict := l.Admit(m, from.Address, n.session, n.epoch, now); verdict {
	case peer.Stranger, peer.Unproven:
		if verdict == peer.Unproven {
			n.socket.drops.replayed.Add(1)
		}
		if m.Kind != wire.Welcome && l.TakeWelcome(from.Address, now) {
			n.welcome(l, m, from, now)
		}
		return beat, ack
	case peer.Stale:
		n.socket.drops.replayed.Add(1)
		if m.Kind == wire.Beat && m.Term == n.term && l.ID == n.leader {
			n.detector.Overtaken(m.ID)
		}
		return beat, ack
	case peer.Introduced:
		l.report = election.Report{}
		n.startPace(l, now)
		n.prove(l, from, now)
		n.retry(l, now)
		n.notify()
	}
	n.act(n.detector.Datagram(l.Run(), l.ID == n.leader, now), now)
	if run := n.detector.Run(); l.ID == n.leader && run != 0 && run != l.Run() {
		n.start.ended = true
	}

	switch m.Kind {
	case wire.Hello:
		n.detector.MergeMemories(m.Payload, now)
		n.welcome(l, m, l.back(from), now)
	case wire.Welcome:
		if sent := n.epoch.Add(m.EchoTS); !sent.After(now) {
			// A hello that UDP has beaten may have waited for a handshake, which says nothing of the path in use.
			if n.prove(l, from, now); !from.Carried || l.Carried(now) {
				l.Welcomed(now.Sub(sent), now)
			}
			n.takeWord(l, m.Payload, sent, now)
		}
	case wire.Beat:
		beat = n.handleBeat(l, m, from, now)
	case wire.Ack:
		if ack = n.handleAck(l, m, now); ack.From != "" {
			n.prove(l, from, now)
		}
	case wire.Report:
		n.handleReport(l, m, now)
	}
	return beat, ack
}

func (n *Node) prove(l *link, from endpoint, now time.Time) {
	l.Prove(from.Carried, n.leading, n.helloInterval(), now)
}

// retry sends a peer a hello and a heartbeat at once, since those before may have been in vain.
func (n *Node) retry(l *link, now time.Time) {
	l.HelloBy(now)
	l.Pace.Hurry(now)
	n.clock.nextTend = now
	n.kick()
}

// A presence is whether a member answers, and as which run.
type presence struct {
	id      string
	session uint64
	rtt     time.Duration
	answers bool
}

func (n *Node) presence(id []byte, now time.Time) presence {
	l := n.links[string(id)]
	if l == nil || !l.member {
		return presence{}
	}
	answers := n.answering(l, now)
	if n.leading && l.Pace.Answered() {
		answers = l.Pace.Live(now) // heartbeats show a shorter silence than hellos do
	}
	return presence{l.ID, l.Run(), l.Latest(), answers}
}

// change returns the news between two presences of a member, or the zero value.
func (p presence) change(next presence) Return {
	if next.session == p.session && (p.answers || !next.answers) {
		return Return{}
	}
	return Return{From: next.id, RTT: next.rtt, Restarted: p.session != 0 && next.session != p.session}
}
