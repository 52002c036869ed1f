package heartbeat

import (
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/election"
	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/peer"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// The line of succession is drawn up this often.
const rankEvery = 200 * time.Millisecond

// leadership is the node's state while it leads.
type leadership struct {
	payload  []byte
	first    uint64 // an ack of a lower seq belongs to an earlier term
	line     election.Line
	live     int // how many in the line answer
	nextRank time.Time
	writes   election.Writes
	// The followers on the carrier are braced until the one time, and all until the other.
	braced, allBraced time.Time
}

// follower is what a leader knows of one, besides the pace of its heartbeats.
type follower struct {
	rank     int
	priority int64
	reach    time.Duration
	writes   election.Writes
	armed    bool
}

// Lead makes this node the leader of a term, and starts heartbeats at once.
// Each carries payload, cut to [MaxPayload] bytes. Lead reports false for a
// term that is past, or that this node has resigned or followed in.
func (n *Node) Lead(term uint64, payload []byte) bool {
	now := n.lock()
	defer n.mu.Unlock()
	if n.ownsBook() {
		n.book.Lead(term)
	}
	switch {
	case term == n.term && n.leading:
		return true
	case !n.unclaimed(term) && !n.outdated(term, now):
		return false
	}
	n.hostTerm = term
	n.enter(detector.Idle, term, n.cfg.ID, now)
	n.leading, n.lead = true, leadership{payload: slices.Clone(payload[:min(len(payload), MaxPayload)]), first: n.self.Seq.Add(1)}
	for _, l := range n.members {
		l.follower, l.Pace = follower{}, peer.Pace{}
		n.startPace(l, now)
	}
	n.enrol(now)
	n.countNeedless()
	n.tendNow()
	return true
}

// Resign ends this node's leadership and releases the followers from their
// promises. With handover they suspect it at once; without, they give another
// leader their usual time-out to appear. It does nothing on a follower.
func (n *Node) Resign(handover bool) {
	now := n.lock()
	defer n.mu.Unlock()
	n.book.Resign()
	if !n.leading {
		return
	}
	if handover {
		n.standing.Failed(n.term, n.timeout, now)
	}
	n.abdicate(n.term, handover, now)
}

// Hush stops or starts the heartbeats of this and later terms, for a host that cannot act as a leader
// just now. A hushed leader's followers are told once to wait for their configured time-out, and to report nothing.
func (n *Node) Hush(hushed bool) {
	now := n.lock()
	defer n.mu.Unlock()
	n.hushed = hushed
	if !n.leading {
		return
	}
	for _, l := range n.members {
		n.beat(l, now)
	}
}

// Ping sends the peer a heartbeat now, besides the paced ones.
func (n *Node) Ping(id string) {
	now := n.lock()
	defer n.mu.Unlock()
	if l := n.links[id]; n.leading && l != nil && l.member {
		n.postBeat(l, now)
	}
}

// enrol brings the line up to date with the members.
func (n *Node) enrol(now time.Time) {
	n.lead.line = slices.DeleteFunc(n.lead.line, func(c election.Contender) bool { return n.links[c.ID] == nil || !n.links[c.ID].voter() })
	for _, l := range n.members {
		if l.voter() && !slices.ContainsFunc(n.lead.line, func(c election.Contender) bool { return c.ID == l.ID }) {
			n.lead.line = append(n.lead.line, election.Contender{ID: l.ID})
		}
	}
	n.rank(now)
}

func (n *Node) rank(now time.Time) {
	for i, c := range n.lead.line {
		l := n.links[c.ID]
		n.lead.line[i] = election.Contender{
			ID: l.ID, Live: l.Pace.Live(now), Carried: l.Carried(now),
			Priority: min(l.follower.priority, l.standing.Priority(math.MaxInt, n.term, now)),
			Timeout:  l.Pace.Params.Timeout, RTT: l.Pace.Params.RTT, Reach: l.follower.reach,
			Latest: l.Latest, Writes: l.follower.writes, BetterSince: c.BetterSince,
		}
	}
	if n.cfg.Rebalance > 0 {
		n.lead.line.Weigh(election.Contender{Priority: int64(n.cfg.Priority), Writes: n.lead.writes}, n.quorum, now)
	}
	n.lead.live, n.lead.nextRank = n.lead.line.Draw(), now.Add(rankEvery)
	for rank, c := range n.lead.line {
		n.links[c.ID].follower.rank = rank
	}
}

// startPace begins heartbeats to a new follower, or a new run of one.
func (n *Node) startPace(l *link, now time.Time) {
	interval, _ := n.tuner.FirstInterval(l.Distance)
	l.Pace.Start(interval, now)
}

// paceBeats sends the heartbeats that are due, and returns when the next one is.
func (n *Node) paceBeats(now time.Time) time.Time {
	next := now.Add(time.Hour)
	if n.mode == Silent {
		return next
	}
	if !now.Before(n.lead.nextRank) {
		n.rank(now)
	}
	for _, l := range n.members {
		l.Pace.Least = 0
		if n.bracedOnCarrier(l, now) { // each heartbeat in flight there takes a connection
			l.Pace.Least = bracedPace
		}
		if l.Pace.Step(l.Latest, now) {
			n.postBeat(l, now)
		}
		next = instant.Min(next, l.Pace.Next)
	}
	return next
}

func (n *Node) postBeat(l *link, now time.Time) {
	if !n.hushed {
		n.beat(l, now)
	}
}

func (n *Node) beat(l *link, now time.Time) {
	m := wire.Message{
		Kind: wire.Beat, Flags: n.tolerance.current(now), Term: n.term,
		Rank: uint64(l.follower.rank), Live: uint64(n.lead.live), Payload: n.lead.payload,
	}
	m.ID, m.RTT, m.Interval = l.Pace.Send()
	if now.Before(n.lead.allBraced) || n.bracedOnCarrier(l, now) {
		m.Interval = max(m.Interval, bracedPace)
	}
	m.Set(wire.BeatPassive, n.mode == Passive || n.hushed)
	n.post(l, n.way(l, now), &m, now)
}

// handleAck reports whether the ack answers a heartbeat of the term that this node leads.
func (n *Node) handleAck(l *link, m *wire.Message, from endpoint, now time.Time) bool {
	rtt := now.Sub(n.self.Epoch) - m.BeatTS
	ofThisTerm := m.BeatSeq >= n.lead.first && m.BeatSeq <= n.self.Seq.Load() && rtt >= 0
	if !n.leading || !l.member || !ofThisTerm {
		return false
	}
	l.Acked(rtt, now)
	if m.Has(wire.AckOK) {
		n.adopt(l, m, rtt, now)
	}
	n.prove(l, from, now)
	return m.Term == n.term || !m.Has(wire.AckOK)
}

// adopt takes what a follower says of itself as it accepts a heartbeat.
func (n *Node) adopt(l *link, m *wire.Message, rtt time.Duration, now time.Time) {
	params := tuning.Params{
		Tuned: m.Has(wire.AckTuned), Timeout: min(m.Timeout, n.timeout), Interval: n.tuner.BoundInterval(m.Interval),
		K: int(min(m.K, math.MaxInt32)), RTT: m.RTT, Deviation: m.Deviation, Loss: float64(min(m.Loss, wire.LossUnit)) / wire.LossUnit,
	}
	if !l.Pace.Answered() {
		n.lead.nextRank = now // the line must not wait for a voter that has just answered
	}
	newest := l.Pace.Acked(m.ID, rtt, params, now)
	if newest {
		n.wakeBy(l.Pace.Next)
		l.follower.priority, _ = binary.Varint(m.Payload)
		l.follower.reach, l.follower.armed = min(m.Reach, n.timeout), m.Has(wire.AckArmed)
	}
}
