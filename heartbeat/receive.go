package heartbeat

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/election"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

// linkFrom returns the link to a datagram's sender, or nil if the datagram is to be ignored.
func (n *Node) linkFrom(id []byte, now time.Time) *link {
	switch l := n.links[string(id)]; {
	case n.mode == Silent:
		return nil
	case l != nil:
		return l
	case len(n.links) >= MaxPeers:
		n.socket.drops.overflow.Add(1)
		return nil
	}
	return n.addLink(string(id), now)
}

// handleUnfresh takes a datagram that is no sign of life.
func (n *Node) handleUnfresh(l *link, m *wire.Message, verdict wire.Verdict, from endpoint, now time.Time) {
	if verdict != wire.Stranger {
		n.socket.drops.replayed.Add(1)
	}
	switch {
	case verdict == wire.Stale:
		if m.Kind == wire.Beat && m.Term == n.term && l.ID == n.leader {
			n.tuner.AddID(m.ID) // it was overtaken, and not lost
		}
	case m.Kind != wire.Welcome:
		allowed := l.takeWelcome(from, now)
		if allowed {
			n.welcome(l, m, from, now)
		}
	}
}

// handle takes a fresh datagram, and reports whether it is a beat or an ack that the host should see.
func (n *Node) handle(l *link, m *wire.Message, verdict wire.Verdict, from endpoint, now time.Time) bool {
	if verdict == wire.Introduced {
		l.Restart()
		l.validity = election.Validity{}
		n.startPace(l, now)
		n.prove(l, from, now)
		n.retry(l, now)
		n.notify()
	}
	if !from.carried {
		l.source = from
	}
	needless := n.detector.Datagram(l.Run(), l.ID == n.leader, now)
	if needless {
		n.counts.needlessTerm = n.term
		n.countNeedless()
	}
	n.react(now)
	switch m.Kind {
	case wire.Hello:
		n.detector.MergeMemories(m.Payload, now)
		n.welcome(l, m, from, now)
	case wire.Welcome:
		n.handleWelcome(l, now.Sub(n.self.Epoch)-m.EchoTS, from, now)
	case wire.Beat:
		return n.handleBeat(l, m, from, now)
	case wire.Ack:
		return n.handleAck(l, m, from, now)
	case wire.Report:
		n.handleReport(l, m, now)
	}
	return false
}

func (n *Node) handleWelcome(l *link, rtt time.Duration, from endpoint, now time.Time) {
	if rtt < 0 {
		return
	}
	n.prove(l, from, now)
	// A hello that UDP has beaten may have waited for a handshake, which says nothing of the path in use.
	if !from.carried || l.Carried(now) {
		l.Welcomed(rtt, now)
	}
	n.survey(now)
	if n.assumes(now) {
		n.kick() // its word may lift that promise
	}
}

func (n *Node) prove(l *link, from endpoint, now time.Time) {
	l.Prove(from.carried, n.leading, n.helloInterval(), now)
}

// retry sends a peer a hello and a heartbeat at once, since those before may have been in vain.
func (n *Node) retry(l *link, now time.Time) {
	l.HelloBy(now)
	l.Pace.Next = now
	n.tendNow()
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
	return presence{l.ID, l.Run(), l.Latest, answers}
}

// change returns the news between two presences of a member, or the zero value.
func (p presence) change(next presence) Return {
	if next.session == p.session && (p.answers || !next.answers) {
		return Return{}
	}
	return Return{From: next.id, RTT: next.rtt, Restarted: p.session != 0 && next.session != p.session}
}
