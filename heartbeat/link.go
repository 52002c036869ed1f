package heartbeat

import (
	"cmp"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/wire"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

const (
	// A sender that is no member gets a link too: a new server hears from its
	// leader before it knows the group. It lapses after this much silence.
	guestLifetime = 10 * time.Second
	// Replays earn at most one welcome in this time.
	welcomeEvery = 10 * time.Millisecond
	// A peer has moved once this many datagrams in a row come only from elsewhere,
	// over more than a round trip.
	movedAfter = 3
	// A new run of a voter is timed with this many hellos, at this pace.
	helloBurst = 16
	burstPace  = 5 * time.Millisecond
)

// A link is what a node knows about one peer.
type link struct {
	Peer
	member bool

	resolved    endpoint // where to send
	source      endpoint // where its datagrams come from; answers go there
	sourceSeq   uint64   // the newest from there
	straySince  time.Time
	strays      int // datagrams since then that came from elsewhere
	resolving   bool
	nextResolve time.Time
	err         error // of the last look-up

	session uint64               // its proven run, or 0
	seq     [wire.KindEnd]uint64 // the newest accepted, by kind
	ts      time.Duration        // its clock in the last datagram accepted
	// heard is when that was, or else when the link was made. Another session
	// must echo a later time to be believed: a past run cannot have seen one.
	heard    time.Time
	answered time.Time     // when it last answered a hello or a heartbeat
	rtt      time.Duration // of that answer
	// distance is the lesser round trip of the last two hellos, since a pause at
	// either end spoils one.
	distance, lastHello time.Duration
	route               route
	hellos              hellos

	nextHello time.Time
	// Welcomes to the resolved address have a ration of their own, so that copies
	// from elsewhere cannot use it up.
	nextWelcome, nextStrayWelcome time.Time

	lead   pace   // while this node leads
	report report // while this node follows
}

func (l *link) voter() bool { return l.member && !l.NonVoter }

func (l *link) welcomed(rtt time.Duration, now time.Time) {
	l.answered, l.rtt = now, rtt
	l.distance, l.lastHello = min(rtt, cmp.Or(l.lastHello, rtt)), rtt
	l.hellos.rtts[l.hellos.count%len(l.hellos.rtts)] = rtt
	l.hellos.count++
}

// hellos are the latest round trips to one run of a peer, so that its path is known
// before it leads.
type hellos struct {
	rtts  [helloBurst]time.Duration
	count int // ever
	burst int // how many more are sent in quick succession
}

// roundTrips returns them, less what pauses have added. None is below the latest, in
// case the path has just grown longer.
func (n *Node) roundTrips(l *link, now time.Time) []time.Duration {
	rtts := slices.Clone(l.hellos.rtts[:min(l.hellos.count, len(l.hellos.rtts))])
	if len(rtts) == 0 || !l.answering(now, n.helloInterval()) {
		return nil
	}
	slices.Sort(rtts)
	most := 2 * rtts[len(rtts)/2]
	for i, rtt := range rtts {
		rtts[i] = max(min(rtt, most), l.distance)
	}
	return rtts
}

func (l *link) destination() endpoint {
	if l.resolved.valid() {
		return l.resolved
	}
	return l.source
}

// noteSource keeps track of where the peer is. Anyone on the path can send a copy
// ahead of a datagram, so the first to arrive proves nothing: the address changes
// only to the resolved one, or when the present one has fallen silent.
func (l *link) noteSource(from endpoint, seq uint64, first bool, now time.Time) {
	here := from.equal(l.source)
	if from.carried || here && seq <= l.sourceSeq {
		return
	}
	if !here && first {
		if l.strays++; l.strays == 1 {
			l.straySince = now
		}
	}
	moved := first && l.strays >= movedAfter && now.Sub(l.straySince) > max(l.rtt, welcomeEvery)
	recent := first || seq >= l.sourceSeq
	if here || recent && from.equal(l.resolved) || moved || !l.source.valid() {
		l.source, l.sourceSeq, l.strays = from, seq, 0
	}
}

// mayWelcome rations the answers to datagrams that are not proven fresh.
func (l *link) mayWelcome(from endpoint, now time.Time) bool {
	next := &l.nextStrayWelcome
	if from.carried || from.equal(l.resolved) {
		next = &l.nextWelcome
	}
	if now.Before(*next) {
		return false
	}
	*next = now.Add(welcomeEvery)
	return true
}

// back returns where the answer to a fresh datagram goes.
func (l *link) back(from endpoint) endpoint {
	if from.carried {
		return from
	}
	return l.source
}

// answering reports whether the path works in both directions. It allows for
// two lost hellos.
func (l *link) answering(now time.Time, helloInterval time.Duration) bool {
	return !l.answered.IsZero() && now.Sub(l.answered) < 3*helloInterval+l.rtt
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
	answers := l.answering(now, n.helloInterval())
	if n.leading && l.lead.acked > 0 {
		answers = l.live(now) // heartbeats show a shorter silence than hellos do
	}
	return presence{l.ID, l.session, l.rtt, answers}
}

// change returns the news between two presences of a member, or the zero value.
func (p presence) change(next presence) Return {
	if next.session == p.session && (p.answers || !next.answers) {
		return Return{}
	}
	return Return{From: next.id, RTT: next.rtt, Restarted: p.session != 0 && next.session != p.session}
}

type verdict uint8

const (
	unproven verdict = iota // of a session that may be over
	stale                   // repeated or overtaken
	fresh
	introduced // fresh, and the first of its session
)

// admit judges an authentic datagram, and records it if it is fresh. jump is
// how much longer it was under way than the one before; it needs no common clock.
func (n *Node) admit(l *link, m *wire.Message, from endpoint, now time.Time) (v verdict, jump time.Duration) {
	switch {
	case m.EchoSession != n.session:
		return unproven, 0
	case m.Session == l.session && m.Seq <= l.seq[m.Kind]:
		l.noteSource(from, m.Seq, false, now)
		return stale, 0
	case m.Session == l.session:
		v, jump = fresh, now.Sub(l.heard)-(m.TS-l.ts)
	case n.epoch.Add(m.EchoTS).Before(l.heard):
		return unproven, 0
	default:
		v, l.session, l.source = introduced, m.Session, endpoint{}
		for k := range l.seq {
			l.seq[k] = m.Seq - 1
		}
	}
	l.seq[m.Kind], l.ts, l.heard = m.Seq, m.TS, now
	l.noteSource(from, m.Seq, true, now)
	return v, jump
}

// post signs m and sends it, or adds it to the outbox. Unless m echoes something already,
// it echoes the last datagram accepted from l.
func (n *Node) post(l *link, to endpoint, m *wire.Message, now time.Time) {
	out := &n.out
	if !to.valid() || n.mode == Silent || len(out.buf) > maxOutbox {
		return
	}
	m.From, m.Session, m.Seq, m.TS = n.id, n.session, n.seq.Add(1), now.Sub(n.epoch)
	if m.EchoSession == 0 {
		m.EchoSession, m.EchoTS = l.session, l.ts
	}
	start := len(out.buf)
	out.buf = m.AppendTo(out.buf)
	out.buf = n.keys.Seal(out.buf, start, l.ID)
	switch r := to.reply; {
	case len(out.buf) == start: // there is no key for it
	case r != nil && !r.taken && r.datagram == nil:
		r.datagram, out.buf = slices.Clone(out.buf[start:]), out.buf[:start]
	case to.carried && (n.cfg.Carry == nil || !l.member):
		out.buf = out.buf[:start]
	case n.direct != nil && to.ip.IsValid():
		_ = n.direct.Write(out.buf[start:], to.ip)
		out.buf = out.buf[:start]
	default:
		out.packets = append(out.packets, packet{to, l.Peer, start, len(out.buf)})
		wake.Poke(n.posted)
	}
}

func (n *Node) welcome(l *link, m *wire.Message, to endpoint, now time.Time) {
	n.post(l, to, &wire.Message{Kind: wire.Welcome, EchoSession: m.Session, EchoTS: m.TS}, now)
}

// helloInterval grows with the group, so that hellos between all pairs cost
// each node the same in any group.
func (n *Node) helloInterval() time.Duration {
	return max(time.Second, time.Duration(len(n.members))*time.Second/8)
}

// tendLinks keeps the links between voters proven and timed, so that a failover
// pays for no handshake. It returns when it next has work.
func (n *Node) tendLinks(now time.Time) time.Time {
	next := now.Add(time.Second)
	memories := n.detector.AppendMemories(nil, now)
	for id, l := range n.links {
		if !l.member && now.Sub(l.heard) > guestLifetime {
			delete(n.links, id)
		}
	}
	for _, l := range n.members {
		regular := n.voter && l.voter()
		if !regular && !n.leading && (l.ID != n.follow.leader || l.resolved.valid()) {
			continue
		}
		n.resolveIfLost(l, now)
		if regular || n.leading {
			next = instant.Min(next, n.greet(l, regular, memories, now))
		}
	}
	return next
}
