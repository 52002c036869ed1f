package heartbeat

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/wire"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

// following is the node's place in a term that it does not lead.
type following struct {
	leader string // empty while the term has none that we know

	rank, live int // from the leader; live is 0 until it says
	reach      time.Duration

	suspected  bool // as the others and the host were last told
	nextReport time.Time
	reported   bool // the present suspicion, at least once
	owesReport bool // a withdrawal or a resignation
}

// Heard records a sign of life from the leader of a term that reached the host
// by some other way than a heartbeat. It is ignored for a past term.
func (n *Node) Heard(leader string, term uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	n.excuseOversleep(now)
	if n.hear(leader, term, now) && n.detector.Bypass(now) {
		n.notify()
	}
	n.react(now)
}

// Advance tells the node that a term has begun, with no leader known yet. It
// makes no promise for an earlier term after that.
func (n *Node) Advance(term uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.hostEntered(term, time.Now())
}

// Follow names the leader of a term before it has been heard, so that it is
// suspected even if it never speaks. A host with no election timer of its own
// calls it at start-up and for each term that it enters.
//
// If leader is this node, the term is taken to be one that an earlier run led,
// and is handed over. Follow does nothing for a past term, or one whose leader
// is known.
func (n *Node) Follow(leader string, term uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case leader == "" || term < n.term || term == n.term && (n.leading || n.follow.leader != ""):
	case leader == n.cfg.ID:
		n.abdicate(term, true, time.Now())
	default:
		n.enter(term, leader, time.Now())
	}
}

// Reset discards the measurements, so that the configured time-out applies
// until the next heartbeat at least. A change of term or leader does so by itself.
func (n *Node) Reset() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.detector.Forget(time.Now())
}

func (n *Node) hostEntered(term uint64, now time.Time) {
	n.hostTerm = max(n.hostTerm, term)
	n.advance(term, now)
}

// outdated reports whether what the node believes must give way to a leader of
// the given term, as when a group has been made anew.
func (n *Node) outdated(term uint64, now time.Time) bool {
	return n.cfg.HostTerms && term >= n.hostTerm && !n.leading && !n.detector.Abdicated() && now.Sub(n.detector.Heard()) > n.timeout
}

func (n *Node) advance(term uint64, now time.Time) {
	if term <= n.term {
		return
	}
	old := n.follow
	succession := n.detector.Advance(n.farthest(now), now)
	n.turnTo(term, "", now)
	if succession { // the line still stands
		n.follow.rank, n.follow.live = old.rank, old.live
	}
}

// enter leaves whatever role the node had, and follows leader in term.
func (n *Node) enter(term uint64, leader string, now time.Time) {
	n.detector.Enter(leader != "", now)
	n.turnTo(term, leader, now)
}

// abdicate makes term one that this node has led and given up.
func (n *Node) abdicate(term uint64, handover bool, now time.Time) {
	if handover && n.leading {
		n.failure = failure{term, now.Add(demotionTimeouts * n.timeout)}
	}
	n.enter(term, n.cfg.ID, now)
	n.detector.Abdicate()
	if handover {
		n.detector.HandOver(now)
	}
	n.follow.rank, n.follow.suspected, n.follow.owesReport = MaxPeers, handover, true
}

func (n *Node) turnTo(term uint64, leader string, now time.Time) {
	old := n.follow
	if n.leading {
		n.accounted = n.term + 1
	}
	// Left to run out, its last report could make the next in line stand too.
	n.term, n.leading, n.follow = term, false, following{leader: leader, reach: old.reach, owesReport: old.owesReport || old.suspected}
	n.react(now)
	n.released.Broadcast()
	n.kick()
	n.notify()
}

// hear reports whether leader is alive and leads the current term. Nothing that
// a leader sends after its resignation revives it.
func (n *Node) hear(leader string, term uint64, now time.Time) bool {
	switch {
	case leader == "" || leader == n.cfg.ID:
		return false
	case term == n.term && n.follow.leader == leader && !n.detector.Gone():
	case term > n.term || term == n.term && n.follow.leader == "" && !n.leading || n.outdated(term, now):
		n.enter(term, leader, now)
	default:
		return false
	}
	n.detector.Hear(now)
	return true
}

func (n *Node) handleBeat(l *link, m *wire.Message, from endpoint, now time.Time) Beat {
	b := Beat{
		From: l.ID, Term: m.Term, Passive: m.Flags&wire.BeatPassive != 0, Payload: m.Payload,
		id: m.ID, seq: m.Seq, ts: m.TS, session: m.Session, via: from.reply,
	}
	if !n.hear(l.ID, m.Term, now) {
		if m.Term < n.term {
			n.postAck(l, &b, &wire.Message{Term: n.term}, now)
		}
		return Beat{}
	}
	n.noteLease(l, m, now)
	n.detector.Beat(detector.Beat{
		Session: m.Session, ID: m.ID, RTT: m.RTT, Interval: m.Interval, Sent: m.TS, Addressed: l.member, Streamed: from.carried,
		Passive: b.Passive, Leased: m.Flags&wire.BeatLease != 0, Waived: m.Flags&wire.BeatWaiver != 0,
	}, func() []time.Duration { return n.roundTrips(l, now) }, now)
	n.follow.rank, n.follow.live = int(min(m.Rank, MaxPeers)), int(min(m.Live, MaxPeers))
	b.RTT, b.Loss = n.detector.RTT(), n.detector.Params().Loss
	return b
}

// armed reports whether the tuned values are in force, and no long promise from
// before them would hold up a failover.
func (n *Node) armed(now time.Time) bool {
	return n.detector.Sharp() && !instant.Min(n.untuned, n.promise.Until()).After(now.Add(n.detector.Timeout()+n.detector.RTT()))
}

// Answer acknowledges a heartbeat, given the host's current term. If that is
// the heartbeat's own, the answer accepts it and carries a promise.
func (n *Node) Answer(b Beat, term uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	n.advance(term, now)
	l := n.links[b.From]
	if l == nil || l.session != b.session || term < b.Term {
		return
	}
	m := wire.Message{Term: n.term}
	if b.Term == n.term {
		p := n.detector.Params()
		m.Flags, m.Promise = wire.AckOK, n.makePromise(b.From, b.Term, true, now)
		m.RTT, m.Deviation, m.Loss, m.K = p.RTT, p.Deviation, uint64(p.Loss*wire.LossUnit), uint64(p.K)
		m.Interval, m.Timeout, m.Reach = p.Interval, p.Timeout, n.follow.reach
		if m.Promise > 0 && n.detector.Sharp() && !n.mayBeFar(now) && n.promise.Retract(now, m.Promise) {
			m.Flags |= wire.AckRetracts
		}
		if p.Tuned {
			m.Flags |= wire.AckTuned
		}
		if n.armed(now) {
			m.Flags |= wire.AckArmed
		}
	}
	n.postAck(l, &b, &m, now)
}

func (n *Node) postAck(l *link, b *Beat, m *wire.Message, now time.Time) {
	m.Kind, m.ID, m.BeatSeq, m.BeatTS = wire.Ack, b.id, b.seq, b.ts
	if n.mode == Passive {
		m.Flags |= wire.AckPassive
	}
	m.Payload = n.priority
	if age, demoted := n.demotion(now); demoted {
		m.Payload = binary.AppendVarint(nil, math.MinInt64+int64(age))
	}
	n.post(l, l.back(endpoint{carried: b.via != nil, reply: b.via}), m, now)
}
