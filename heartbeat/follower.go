package heartbeat

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/wire"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// following is the node's state in a term that it does not lead.
type following struct {
	leader   string // empty while the term has none that we know
	gone     bool   // the leader has resigned; nothing that it sends revives it
	resigned bool   // and it was this node
	passive  bool   // the leader only measures

	params  tuning.Params
	timeout time.Duration // Et in force

	heard     time.Time     // the last sign of life, on any channel
	excused   time.Duration // how much of the silence since is this node's own fault
	excuses   int           // how many times that has grown
	excusedAt time.Time
	suspected time.Time // since when; zero while it is not
	// patience is the time-out of a term that a successor has begun but not yet
	// won, and failures counts such terms in a row.
	patience time.Duration
	failures int

	beatID   uint64
	beatAt   time.Time     // or else when the term was entered
	interval time.Duration // the leader sends at least this often
	lastRTT  time.Duration
	silence  time.Duration // the longest since the last heartbeat
	bypassed int           // signs of life from the host since heartbeats fell overdue
	gap      time.Duration // a recent silence longer than Et
	gapEnd   time.Time

	rank, live int // from the leader; live is 0 until it says
	reach      time.Duration

	nextReport time.Time
	reported   bool // the present suspicion, at least once
	owesReport bool // a withdrawal or a resignation

	// The last leader that was replaced while silent. If it turns out to have
	// merely stalled, the next one is given more time.
	former        string
	formerSession uint64
	formerHeard   time.Time
}

// Heard records a sign of life from the leader of a term that reached the host
// by some other way than a heartbeat. It is ignored for a past term.
func (n *Node) Heard(leader string, term uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	if !n.hear(leader, term, now) {
		return
	}
	// A leader that is alive but whose heartbeats no longer arrive cannot be
	// held to their pace. A message or two may be a dead leader's last.
	if f := &n.follow; f.beatID > 0 && now.Sub(f.beatAt) > f.timeout {
		if f.bypassed++; f.bypassed > 3 {
			n.forget(now)
			n.notify()
		}
	}
}

// Advance tells the node that a term has begun, with no leader known yet. It
// makes no promise for an earlier term after that.
func (n *Node) Advance(term uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.hostEntered(term, time.Now())
}

func (n *Node) hostEntered(term uint64, now time.Time) {
	n.hostTerm = max(n.hostTerm, term)
	n.advance(term, now)
}

// outdated reports whether what the node believes must give way to a leader of
// the given term, as when a group has been made anew.
func (n *Node) outdated(term uint64, now time.Time) bool {
	f := &n.follow
	return n.cfg.HostTerms && term >= n.hostTerm && !n.leading && !f.resigned && now.Sub(f.heard) > n.timeout
}

func (n *Node) advance(term uint64, now time.Time) {
	if term <= n.term {
		return
	}
	old := n.follow
	n.enter(term, "", now)
	if old.suspected.IsZero() && old.patience == 0 {
		return
	}
	// The successor may fail in its turn. Backing off leaves the field to the
	// host's own timers if that goes on.
	f := &n.follow
	f.rank, f.live, f.failures = old.rank, old.live, old.failures+1
	if wait := (4*n.farthest(now) + 200*time.Millisecond) << min(old.failures, 16); wait < 2*n.timeout {
		f.patience = wait
	}
	n.retune(now)
}

// Reset discards the measurements, so that the configured time-out applies
// until there are new ones. A change of term or leader does so by itself.
func (n *Node) Reset() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.forget(time.Now())
}

func (n *Node) forget(now time.Time) {
	n.tuner.Reset()
	n.follow.beatID = 0 // so the wait for the next heartbeat is not taken for a stall
	n.retune(now)
}

// enter leaves whatever role the node had, and follows leader in term.
func (n *Node) enter(term uint64, leader string, now time.Time) {
	old := &n.follow
	f := following{
		leader: leader, heard: now, beatAt: now, reach: old.reach,
		former: old.former, formerSession: old.formerSession, formerHeard: old.formerHeard,
		// Left to run out, its last report could make the next in line stand too.
		owesReport: old.owesReport || !old.suspected.IsZero(),
	}
	if l := n.links[old.leader]; l != nil && !old.gone && !old.suspected.IsZero() {
		f.former, f.formerSession, f.formerHeard = l.ID, l.session, old.heard
	}
	n.term, n.leading, n.follow = term, false, f
	n.forget(now)
	n.released.Broadcast()
	n.kick()
	n.notify()
}

// hear reports whether leader is alive and leads the current term.
func (n *Node) hear(leader string, term uint64, now time.Time) bool {
	f := &n.follow
	switch {
	case leader == "" || leader == n.cfg.ID:
		return false
	case term == n.term && f.leader == leader && !f.gone:
	case term > n.term || term == n.term && f.leader == "" && !n.leading || n.outdated(term, now):
		n.enter(term, leader, now)
	default:
		return false
	}
	f.silence = max(f.silence, now.Sub(f.heard))
	f.restartSilence(now)
	n.acquit()
	return true
}

func (n *Node) noteReturn(l *link, now time.Time) {
	if f := &n.follow; f.former == l.ID {
		if l.session == f.formerSession {
			n.tuner.AddLateness(now, now.Sub(f.formerHeard))
		}
		f.former = ""
	}
}

func (n *Node) handleBeat(l *link, m *wire.Message, now time.Time) Beat {
	b := Beat{
		From: l.ID, Term: m.Term, Passive: m.Flags&wire.BeatPassive != 0, Payload: m.Payload,
		id: m.ID, seq: m.Seq, ts: m.TS, session: m.Session,
	}
	if !n.hear(l.ID, m.Term, now) {
		if m.Term < n.term {
			n.postAck(l, &b, &wire.Message{Term: n.term}, now)
		}
		return Beat{}
	}
	n.noteLease(l, m, now)
	f := &n.follow
	if m.ID <= f.beatID {
		n.tuner.Reset() // the leader has dropped this node and added it again
	} else if f.beatID > 0 {
		n.learnSilence(m.ID-f.beatID, now)
	}
	n.tuner.AddID(m.ID)
	if m.RTT > 0 {
		f.lastRTT = min(m.RTT, n.timeout)
		n.tuner.AddRTT(m.RTT)
	}
	f.beatID, f.beatAt, f.interval, f.silence, f.bypassed = m.ID, now, min(m.Interval, n.timeout), 0, 0
	f.rank, f.live = int(min(m.Rank, MaxPeers)), int(min(m.Live, MaxPeers))
	f.passive = b.Passive
	n.retune(now)
	b.RTT, b.Loss = max(f.params.RTT, f.lastRTT), f.params.Loss
	return b
}

// learnSilence tells the tuner how late the leader was. Up to K heartbeats in a
// row are expected to go missing; a longer run is a burst, which K does not cover.
func (n *Node) learnSilence(sent uint64, now time.Time) {
	f := &n.follow
	if sent > uint64(f.params.K) {
		sent = 1
	}
	n.tuner.AddLateness(now, f.silence-time.Duration(sent)*f.interval)
	if f.silence > f.timeout {
		f.gap, f.gapEnd = f.silence, now.Add(4*min(f.silence, n.timeout))
	}
}

func (n *Node) retune(now time.Time) {
	f := &n.follow
	f.params = n.tuner.Params(now)
	switch {
	case f.patience > 0:
		f.timeout = f.patience
	case n.mode != Active || f.passive:
		f.timeout = n.timeout
	default:
		f.timeout = max(n.tuner.TimeoutAt(f.params, f.interval), fastestPace)
	}
	if n.watching() {
		n.wakeBy(f.deadline())
	}
}

// armed reports whether the tuned values are in force, and no long promise from
// before them would hold up a failover.
func (n *Node) armed(now time.Time) bool {
	f := &n.follow
	return f.params.Tuned && n.mode == Active && !f.passive && !n.untuned.After(now.Add(f.timeout))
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
	if f := &n.follow; b.Term == n.term {
		p := f.params
		m.Flags, m.Promise = wire.AckOK, n.makePromise(b.From, b.Term, true, now)
		m.RTT, m.Deviation, m.Loss, m.K = p.RTT, p.Deviation, uint64(p.Loss*wire.LossUnit), uint64(p.K)
		m.Interval, m.Timeout, m.Reach = p.Interval, n.tuner.TimeoutAt(p, f.interval), f.reach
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
	n.post(l, l.source, m, now)
}
