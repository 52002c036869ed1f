package heartbeat

import (
	"encoding/binary"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/election"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

// Heard records a sign of life from the leader of a term that reached the host
// by some other way than a heartbeat. It is ignored for a past term.
func (n *Node) Heard(leader string, term uint64) {
	now := n.lock()
	defer n.mu.Unlock()
	if n.follows(leader, term, now) {
		untuned := n.detector.Message(now)
		if untuned {
			n.notify()
		}
		n.react(now)
	}
}

// Advance tells the node that a term has begun, with no leader known yet. It
// makes no promise for an earlier term after that. Unless the node has only just
// started, it suspects the term if nobody has won that within a few round trips.
func (n *Node) Advance(term uint64) {
	now := n.lock()
	defer n.mu.Unlock()
	n.hostEntered(term, now)
}

// Follow names the leader of a term before it has been heard, so that it is
// suspected even if it never speaks. A host with no election timer of its own
// calls it at start-up and for each term that it enters.
//
// If leader is this node, the term is taken to be one that an earlier run led,
// and is handed over. Follow does nothing for a past term, or one whose leader
// is known.
func (n *Node) Follow(leader string, term uint64) {
	now := n.lock()
	defer n.mu.Unlock()
	switch {
	case leader == "" || !n.unclaimed(term):
	case leader == n.cfg.ID:
		n.abdicate(term, true, now)
	default:
		n.enter(detector.Following, term, leader, now)
	}
}

// Reset discards the measurements, so that the configured time-out applies
// until the next heartbeat at least. A change of term or leader does so by itself.
func (n *Node) Reset() {
	now := n.lock()
	defer n.mu.Unlock()
	n.detector.Forget(now)
}

func (n *Node) hostEntered(term uint64, now time.Time) {
	n.book.Entered(term)
	n.hostTerm = max(n.hostTerm, term)
	n.advance(term, now)
}

// unclaimed reports whether a term is not past, and the node knows no leader of it.
func (n *Node) unclaimed(term uint64) bool {
	return term > n.term || term == n.term && n.leader == ""
}

// outdated reports whether what the node believes must give way to a leader of
// the given term, as when a group has been made anew.
func (n *Node) outdated(term uint64, now time.Time) bool {
	hearsay, silent := n.leader != n.cfg.ID, now.Sub(n.detector.Heard()) > n.timeout
	return n.cfg.HostTerms && term >= n.hostTerm && hearsay && silent
}

// advance enters a later term, whose leader is not known. Its candidate is on trial, and
// the old leader's line still stands.
func (n *Node) advance(term uint64, now time.Time) {
	switch place := n.standing.Place; {
	case term <= n.term:
	case n.starting() && !n.early:
		n.enter(detector.Idle, term, "", now)
	default:
		n.enter(detector.Leaderless, term, "", now)
		n.standing.Place = place
	}
}

// trial returns how long a term's candidate gets to win, and to be heard.
func (n *Node) trial() time.Duration {
	if n.cfg.Patient { // it may have won, and been cut off at once
		return n.timeout
	}
	return election.Trial(n.farthest)
}

// abdicate makes term one that this node has led and given up.
func (n *Node) abdicate(term uint64, handover bool, now time.Time) {
	n.watch(detector.Abdicated, now)
	if handover {
		n.detector.Suspect(detector.Resigned, now)
	}
	n.settle(term, n.cfg.ID, now)
	n.reporter = election.Reporter{Suspects: handover, Due: true} // the followers must hear of it either way
}

func (n *Node) abdicated() bool { return n.detector.Watched == detector.Abdicated }

// enter leaves whatever role the node had, for one in term.
func (n *Node) enter(phase detector.Phase, term uint64, leader string, now time.Time) {
	n.watch(phase, now)
	n.settle(term, leader, now)
}

func (n *Node) watch(phase detector.Phase, now time.Time) {
	n.past.Since, n.past.Elected = now, n.detector.Watched == detector.Leaderless
	n.detector.Enter(phase, n.trial(), now)
}

// settle brings the rest of the node in line with the detector, and tells those who wait.
func (n *Node) settle(term uint64, leader string, now time.Time) {
	if n.leading {
		n.counts.accounted = n.term + 1
	}
	if term != n.term {
		n.standing.Began(now)
	}
	n.term, n.leader, n.leading, n.standing.Place = term, leader, false, election.Place{}
	n.tolerance = tolerance{}
	n.react(now)
	n.disloyal.Broadcast()
	n.kick()
	n.notify()
}

// follows reports whether leader leads the current term, after entering a later one of its. Nothing
// that a leader sends after its resignation revives it.
func (n *Node) follows(leader string, term uint64, now time.Time) bool {
	switch {
	case leader == "" || leader == n.cfg.ID:
		return false
	case term == n.term && n.leader == leader && !n.detector.Gone():
	case n.unclaimed(term) || n.outdated(term, now):
		n.enter(detector.Following, term, leader, now)
	default:
		return false
	}
	n.standing.Alive(n.cfg.MaxAllowance, now)
	return true
}

// handleBeat reports whether the heartbeat is the present leader's.
func (n *Node) handleBeat(l *link, m *wire.Message, from endpoint, now time.Time) bool {
	if !n.follows(l.ID, m.Term, now) {
		if m.Term < n.term {
			refusal := n.draftAck(now)
			n.postAck(l, questionOf(m, from), &refusal, now)
		}
		return false
	}
	if m.Has(wire.BeatWaiver) && !n.detector.Last.Waived { // the first shows a transfer, also to a non-voter
		n.past.Transfer = now
	}
	n.tolerance = tolerance{m.Flags, now}
	var distance time.Duration
	if n.answering(l, now) {
		distance = l.Distance
	}
	n.detector.Beat(detector.Beat{
		Run: m.Session, ID: m.ID, RTT: m.RTT, Interval: m.Interval, Sent: m.TS, Addressed: l.member, Streamed: from.carried,
		Passive: m.Has(wire.BeatPassive), Leased: m.Has(wire.BeatLease), Waived: m.Has(wire.BeatWaiver),
	}, distance, now)
	n.react(now)
	n.standing.Place = election.Place{Rank: int(min(m.Rank, election.Last)), Live: int(min(m.Live, MaxPeers))}
	n.putOff(now)
	return true
}

// Answer acknowledges a heartbeat, given the host's current term. If that is
// the heartbeat's own, the answer accepts it and carries a promise.
func (n *Node) Answer(b Beat, term uint64) {
	now := n.lock()
	defer n.mu.Unlock()
	n.advance(term, now)
	l := n.links[b.From]
	if l == nil || term < b.Term {
		return
	}
	m := n.draftAck(now)
	if b.Term == n.term {
		p := n.detector.Params
		m.Promise = n.advise(b.From, b.Term, true, now)
		m.RTT, m.Deviation, m.Loss, m.K = p.RTT, p.Deviation, uint64(p.Loss*wire.LossUnit), uint64(p.K)
		m.Interval, m.Timeout, m.Reach = p.Interval, p.Timeout, n.reach
		m.Set(wire.AckOK, true)
		m.Set(wire.AckTuned, p.Tuned)
		m.Set(wire.AckArmed, n.armed(now))
		m.Set(wire.AckRetracts, n.detector.Sharp() && !n.mayBeFar(now))
	}
	n.postAck(l, b.asked, &m, now)
	n.notePromise(m.Promise, now)
}

// draftAck returns an answer that refuses a heartbeat.
func (n *Node) draftAck(now time.Time) wire.Message {
	m := wire.Message{Term: n.term}
	m.Set(wire.AckPassive, n.mode == Passive)
	if priority := n.standing.Priority(n.cfg.Priority, n.term, now); priority != 0 {
		m.Payload = binary.AppendVarint(n.socket.scratch[:0], priority)
	}
	return m
}
