package heartbeat

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/wire"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/ledger"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

const (
	// No setting and no peer can ask for a faster pace.
	fastestPace = time.Millisecond
	// A peer that has not answered for lostAfter is only probed, at probePace.
	lostAfter = 2 * time.Second
	probePace = 250 * time.Millisecond
	rankEvery = 200 * time.Millisecond
	// A follower that wakes has emptied its socket within this time.
	backlogTime = 20 * time.Millisecond
	// A follower that is not tuned gets about this many heartbeats at the first pace.
	firstBeats = 32
)

// leadership is the node's state while it leads.
type leadership struct {
	payload  []byte
	first    uint64 // an ack of a lower seq belongs to an earlier term
	waived   bool
	order    []*link // the other voters, likeliest successor first
	live     int     // how many of them answer
	nextRank time.Time
	// The followers on the carrier are braced until the one time, and all until the other.
	braced, allBraced time.Time
	lease             ledger.Lease
}

// pace is the leader's state for one follower.
type pace struct {
	enrolled   bool
	id         uint64 // of the last heartbeat sent
	last, next time.Time
	interval   time.Duration
	rank       int
	first      int           // how many more leave at the first pace
	retracted  time.Duration // the follower's clock at a retraction that is agreed to, or 0

	acked    uint64        // the newest ID answered
	ackedAt  time.Time     // when, or else when the peer was enrolled
	sample   time.Duration // an RTT that the follower has not been told yet
	backlog  time.Time     // until then answers may be to heartbeats that were queued
	missed   float64       // moving share of heartbeats without an answer
	params   tuning.Params // as the follower reports them
	reach    time.Duration
	armed    bool
	priority int64
}

// Lead makes this node the leader of a term, and starts heartbeats at once.
// Each carries payload, cut to [MaxPayload] bytes. Lead reports false for a
// term that is past, or that this node has resigned or followed in.
func (n *Node) Lead(term uint64, payload []byte) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	switch {
	case term == n.term && n.leading:
		return true
	case (term < n.term || term == n.term && n.follow.leader != "") && !n.outdated(term, now):
		return false
	}
	if n.hostTerm = term; term == n.needlessTerm && term > 0 {
		n.needless, n.needlessTerm = n.needless+1, 0
	}
	n.enter(term, "", now)
	n.leading = true
	n.lead = leadership{payload: slices.Clone(payload[:min(len(payload), MaxPayload)]), first: n.seq.Add(1)}
	for _, l := range n.links {
		l.lead = pace{}
	}
	n.enrol(now)
	n.nextTend = now
	return true
}

// Resign ends this node's leadership and releases the followers from their
// promises. With handover they suspect it at once; without, they give another
// leader their usual time-out to appear. It does nothing on a follower.
func (n *Node) Resign(handover bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.leading {
		return
	}
	n.abdicate(n.term, handover, time.Now())
}

// Ping sends the peer a heartbeat now, besides the paced ones.
func (n *Node) Ping(id string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if l := n.links[id]; n.leading && l != nil && l.member {
		n.postBeat(l, time.Now())
	}
}

// enrol brings the leader's state in line with the members.
func (n *Node) enrol(now time.Time) {
	others := make([]ledger.Member, len(n.members))
	n.lead.order = slices.DeleteFunc(n.lead.order, func(l *link) bool { return !l.voter() })
	for i, l := range n.members {
		others[i] = ledger.Member{ID: l.ID, Voter: l.voter()}
		if !l.lead.enrolled {
			l.lead = pace{enrolled: true}
			n.startPace(l, now)
		}
		if l.voter() && !slices.Contains(n.lead.order, l) {
			n.lead.order = append(n.lead.order, l)
		}
	}
	n.lead.lease.SetMembers(others, n.voter)
	n.rank(now)
}

// startPace begins heartbeats to a new follower, or a new run of one.
func (n *Node) startPace(l *link, now time.Time) {
	p := &l.lead
	p.next, p.ackedAt, p.first, p.retracted = now, now, firstBeats, 0
	p.interval, _ = n.tuner.FirstInterval(l.distance)
}

func (n *Node) paceBeats(now time.Time) time.Time {
	next := now.Add(time.Hour)
	if n.mode == Silent {
		return next
	}
	if !now.Before(n.lead.nextRank) {
		n.rank(now)
	}
	for _, l := range n.members {
		p := &l.lead
		if now.Sub(p.ackedAt) > lostAfter+l.rtt {
			p.interval = max(p.interval, probePace)
		}
		// Sending a little early lets peers share one wake-up.
		if p.next.Sub(now) <= p.interval/8 {
			if p.first--; p.first == 0 && !p.params.Tuned {
				p.interval = n.tuner.IdleInterval()
			}
			p.last, p.next = now, now.Add(n.interval(l, now))
			n.postBeat(l, now)
		}
		next = instant.Min(next, p.next)
	}
	return next
}

// interval returns the pace of heartbeats to a follower. On a full carrier it is the one that
// the follower is braced for, since each heartbeat in flight there takes a connection.
func (n *Node) interval(l *link, now time.Time) time.Duration {
	if now.Before(n.lead.braced) && n.way(l, now).carried {
		return max(l.lead.interval, bracedPace)
	}
	return max(l.lead.interval, fastestPace)
}

func (n *Node) postBeat(l *link, now time.Time) {
	p := &l.lead
	p.id++
	m := wire.Message{
		Kind: wire.Beat, Term: n.term, ID: p.id, RTT: p.sample,
		Interval: max(p.interval, p.next.Sub(p.last)),
		Rank:     uint64(p.rank), Live: uint64(n.lead.live), Payload: n.lead.payload,
	}
	if n.mode == Passive {
		m.Flags |= wire.BeatPassive
	}
	if n.lead.waived {
		m.Flags |= wire.BeatWaiver
	}
	if n.hasLease(now) {
		m.Flags |= wire.BeatLease
	}
	if p.retracted > 0 {
		m.Flags, m.EchoSession, m.EchoTS = m.Flags|wire.BeatRetracted, l.session, p.retracted
	}
	p.sample = 0
	to := n.way(l, now)
	if to.carried && now.Before(n.lead.braced) || now.Before(n.lead.allBraced) {
		m.Interval = max(m.Interval, bracedPace)
	}
	n.post(l, to, &m, now)
}

func (n *Node) handleAck(l *link, m *wire.Message, now time.Time) Ack {
	p, sent := &l.lead, n.epoch.Add(m.BeatTS)
	if !n.leading || !l.member || m.BeatSeq < n.lead.first || m.BeatSeq > n.seq.Load() || sent.After(now) {
		return Ack{}
	}
	l.answered, l.rtt = now, now.Sub(sent)
	ack := Ack{
		From: l.ID, Term: m.Term, OK: m.Flags&wire.AckOK != 0 && m.Term == n.term, Passive: m.Flags&wire.AckPassive != 0,
		Mark: Mark(m.BeatSeq), Sent: sent, RTT: l.rtt, Timeout: min(m.Timeout, n.timeout),
	}
	if ack.OK && m.ID > p.acked && m.ID <= p.id {
		p.measure(ack.RTT, now)
		if p.acked == 0 {
			n.lead.nextRank = now // the line must not wait for one that has just answered
		}
		p.countMisses(m.ID, now)
		if m.Flags&wire.AckTuned != 0 || p.first <= 0 {
			p.interval, p.first = max(n.tuner.BoundInterval(m.Interval), fastestPace), 0
		}
		p.next = instant.Min(p.next, p.last.Add(n.interval(l, now)))
		n.wakeBy(p.next)

		ack.Promise, ack.Retracts = ledger.Worth(m.Promise, 0), m.Flags&wire.AckRetracts != 0 && n.cfg.Retractions
		if ack.Retracts {
			n.lead.lease.Retract(l.ID, sent, ack.Promise, now)
		} else {
			n.lead.lease.Credit(l.ID, sent, ack.Promise)
			p.retracted = 0
		}
		p.priority, _ = binary.Varint(m.Payload)
		p.reach, p.armed = min(m.Reach, n.timeout), m.Flags&wire.AckArmed != 0
		p.params = tuning.Params{
			Tuned: m.Flags&wire.AckTuned != 0, Timeout: ack.Timeout, Interval: p.interval,
			K: int(min(m.K, math.MaxInt32)), RTT: m.RTT, Deviation: m.Deviation,
			Loss: float64(min(m.Loss, wire.LossUnit)) / wire.LossUnit,
		}
	}
	ack.Interval, ack.Loss = n.interval(l, now), p.missed
	return ack
}

// agreeToRetraction is called once the host too has stopped counting on the promises.
func (n *Node) agreeToRetraction(ack Ack, m *wire.Message) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if l := n.links[ack.From]; l != nil && l.session == m.Session && n.leading && m.BeatSeq >= n.lead.first {
		l.lead.retracted = m.TS
	}
}

// measure keeps a round trip for the follower, unless it may time a pause and
// not the path. If the path has grown longer, the next answers show that too.
func (p *pace) measure(rtt time.Duration, now time.Time) {
	if now.Sub(p.ackedAt) > max(p.params.Timeout, 2*p.params.Interval) && rtt > 2*p.params.RTT+backlogTime {
		p.backlog = now.Add(backlogTime)
	}
	if !now.Before(p.backlog) {
		p.sample = max(rtt, 1)
	}
}

// countMisses updates the share of unanswered heartbeats. A long run of them is
// an outage, and says little about the loss rate afterwards.
func (p *pace) countMisses(id uint64, now time.Time) {
	const weight, longestRun = 1.0 / 64, 4
	if p.acked > 0 {
		for range min(id-p.acked-1, longestRun) {
			p.missed += weight * (1 - p.missed)
		}
	}
	p.missed -= weight * p.missed
	p.acked, p.ackedAt = id, now
}

func (l *link) live(now time.Time) bool {
	return l.lead.acked > 0 && now.Sub(l.lead.ackedAt) < max(2*l.lead.params.Timeout, 8*l.lead.interval)
}

// rank orders the voters that answer by priority, and then by how soon each could take
// over. One node decides, so that all agree; and a voter moves up only for a clear gain, so that the order
// is seldom in flux when the leader fails.
func (n *Node) rank(now time.Time) {
	cost := func(l *link) time.Duration {
		if !l.live(now) {
			return time.Hour
		}
		var detour time.Duration
		if l.route.carried(now) {
			detour = time.Second // it waits longer for a leader that may be paused
		}
		return detour + l.lead.params.Timeout + l.lead.params.RTT/2 + l.lead.reach*3/2
	}
	class := func(a, b *link) int {
		if aLive, bLive := a.live(now), b.live(now); aLive && bLive {
			return cmp.Compare(b.lead.priority, a.lead.priority)
		}
		return 0
	}
	order := n.lead.order
	for i := range order {
		best := slices.MinFunc(order[i:], func(a, b *link) int { return cmp.Or(class(a, b), cmp.Compare(cost(a), cost(b))) })
		if class(best, order[i]) < 0 || cost(best)+cost(best)/16+5*time.Millisecond < cost(order[i]) {
			copy(order[i+1:], order[i:i+slices.Index(order[i:], best)])
			order[i] = best
		}
	}
	n.lead.live = 0
	for i, l := range order {
		l.lead.rank = i
		if l.live(now) {
			n.lead.live++
		}
	}
	n.lead.nextRank = now.Add(rankEvery)
}

// reach returns how long this node would need to collect a quorum of votes
// without the leader's.
func (n *Node) reach(now time.Time) time.Duration {
	var buf [MaxPeers]time.Duration
	rtts := buf[:0]
	for _, l := range n.members {
		if l.voter() && l.ID != n.follow.leader && l.answering(now, n.helloInterval()) {
			rtts = append(rtts, l.distance)
		}
	}
	if n.quorum < 2 || len(rtts) < n.quorum-1 {
		return n.timeout
	}
	slices.Sort(rtts)
	return rtts[n.quorum-2]
}
