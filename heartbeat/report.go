package heartbeat

import (
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/wire"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

const (
	// Reports are repeated at the heartbeats' pace within these bounds, and
	// at slowReports once the suspicion has lasted the configured time-out.
	fastestReports = 10 * time.Millisecond
	promptReports  = 25 * time.Millisecond
	slowReports    = 100 * time.Millisecond
	// A report outlives this many of its repeats, any of which may be lost.
	reportLives = 4
)

// A Report is one voter's word that it suspects the leader.
type Report struct {
	From string
	// Term is the voter's. It is below this node's if the voter has not heard
	// of the latest term, as when a successor died after asking only some.
	Term uint64
	// Rank is the voter's place in the line of succession, from 0. The leader
	// draws it up, quickest successor first and voters that do not answer last.
	// A voter that has lately failed as leader names a rank behind the whole line,
	// between half of [MaxPeers] and MaxPeers.
	Rank int
	// Payload is the voter's [Config.Testimony].
	Payload []byte
}

// report is a peer's latest suspicion.
type report struct {
	term    uint64
	held    time.Time // it does not count until then; zero once it does
	expires time.Time
	rank    int
	payload []byte
}

func (r *report) holds(now time.Time) bool { return r.held.IsZero() && now.Before(r.expires) }

// reporting reports whether this node tells others of its suspicion.
func (n *Node) reporting() bool {
	return n.mode == Active && !n.leading && (n.voter || n.detector.Abdicated()) && !n.detector.Passive()
}

func (n *Node) reportDue(now time.Time) bool {
	f := &n.follow
	return n.reporting() && (f.owesReport || f.suspected && !now.Before(f.nextReport))
}

func (n *Node) postReports(testimony []byte, now time.Time) {
	if !n.reporting() {
		return
	}
	f := &n.follow
	every := min(max(n.detector.Interval(), fastestReports), promptReports)
	if now.Sub(n.detector.Since()) > n.timeout {
		every = slowReports
	}
	f.owesReport, f.nextReport = false, now.Add(every)
	rank, _ := n.place(now)
	m := wire.Message{Kind: wire.Report, Term: n.term, Rank: uint64(rank), TTL: reportLives * every, Payload: testimony}
	if f.suspected {
		m.Flags |= wire.ReportSuspect
		if f.reported {
			m.Flags |= wire.ReportRepeat
		}
		f.reported = true
	}
	if n.detector.Abdicated() {
		m.Flags |= wire.ReportResigned
	}
	for _, l := range n.members {
		if l.voter() {
			each := m
			n.post(l, l.destination(), &each, now)
			n.carryReport(l, m, now)
		}
	}
}

func (n *Node) handleReport(l *link, m *wire.Message, backlog bool, now time.Time) {
	if m.Flags&wire.ReportResigned != 0 {
		n.handleResignation(l, m.Term, now)
	}
	suspect := m.Flags&wire.ReportSuspect != 0
	if suspect && n.detector.Gone() && n.follow.leader == l.ID && m.Term == n.term {
		n.detector.HandOver(now)
	}
	held := n.holdReport(&l.report, m, now)
	l.report = report{}
	if suspect && !backlog {
		l.report = report{
			term: m.Term, held: held, expires: now.Add(min(m.TTL, reportLives*slowReports)),
			rank: int(min(m.Rank, MaxPeers)), payload: slices.Clone(m.Payload),
		}
	}
	if !held.IsZero() {
		n.wakeBy(held)
	}
	n.notify()
}

func (n *Node) handleResignation(l *link, term uint64, now time.Time) {
	if !l.member && term != n.term {
		return
	}
	n.promise.Release(term)
	n.released.Broadcast()
	// This may be the first that the node hears of the term. It enters none that
	// its host will never learn of.
	known := term == n.term && !n.detector.Gone()
	if (known || term > n.term && !n.cfg.HostTerms) && n.hear(l.ID, term, now) {
		n.detector.Depart()
	}
}

// holdReport returns until when m must not count, or zero. last is the sender's
// report before it.
//
// A repeat of something that never arrived shows that the way between two
// followers was dark too. So the network may be to blame and not the leader,
// whose next heartbeat gets the time to come through.
func (n *Node) holdReport(last *report, m *wire.Message, now time.Time) time.Time {
	switch {
	case m.Flags&wire.ReportRepeat == 0 || n.follow.leader == "" || n.detector.Gone():
		return time.Time{}
	case now.Before(last.expires):
		return last.held
	default:
		return now.Add(n.detector.Interval() + n.detector.Params().RTT/2 + detector.TimerSlack)
	}
}

// releaseReports lets those count whose hold is over, and returns when the next
// one's is, by limit at the latest.
func (n *Node) releaseReports(now, limit time.Time) time.Time {
	for _, l := range n.members {
		switch r := &l.report; {
		case r.held.IsZero():
		case now.Before(r.held):
			limit = instant.Min(limit, r.held)
		default:
			r.held = time.Time{}
			n.notify()
		}
	}
	return limit
}
