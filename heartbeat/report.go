package heartbeat

import (
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/election"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

// A Report is one voter's word that it suspects the leader.
type Report struct {
	From string
	// Term is the voter's. It is below this node's if the voter has not heard
	// of the latest term, as when a successor died after asking only some.
	Term uint64
	// Rank is the voter's place in the line of succession, from 0. The leader
	// draws it up, quickest successor first and voters that do not answer last.
	// A voter that is unfit, or has lately failed as leader, names a rank behind the whole line,
	// between half of [MaxPeers] and MaxPeers.
	Rank int
	// Payload is the voter's [Config.Testimony].
	Payload []byte
}

// reports says whether this node tells others of its suspicions. A leader that was removed
// may never hear of the next term, so its farewell ends after the configured time-out.
func (n *Node) reports(now time.Time) bool {
	farewell := n.abdicated() && now.Sub(n.detector.Heard()) <= n.timeout
	acts := n.mode == Active && !n.detector.Last.Passive
	return acts && !n.leading && (n.voter || farewell)
}

func (n *Node) postReports(testimony []byte, now time.Time) {
	if !n.reports(now) {
		return
	}
	suspects := n.detector.Suspected
	ttl, repeat := n.reporter.Send(n.detector.Last.Interval, !suspects || now.Sub(n.detector.Since) > n.timeout, now)
	m := wire.Message{Kind: wire.Report, Term: n.term, Rank: uint64(n.standing.Rank(n.place(), n.term, now)), TTL: ttl, Payload: testimony}
	m.Set(wire.ReportSuspect, suspects)
	m.Set(wire.ReportRepeat, repeat)
	m.Set(wire.ReportResigned, n.abdicated())
	news := !repeat || string(testimony) != n.testimony
	n.testimony = string(testimony)
	for _, l := range n.members {
		if !l.voter() {
			continue
		}
		onUDP, carried := m, m
		n.post(l, l.socket(), &onUDP, now)
		// The carrier loses nothing, and more repeats would use up the connections that the vote requests need.
		if n.way(l, now).carried && (news || !now.Before(l.nextCarriedReport)) {
			l.nextCarriedReport, carried.TTL = now.Add(election.SlowReports), election.ReportLives*election.SlowReports
			n.post(l, carrier, &carried, now)
		}
	}
}

func (n *Node) handleReport(l *link, m *wire.Message, now time.Time) {
	suspects := m.Has(wire.ReportSuspect)
	if m.Has(wire.ReportResigned) {
		n.disloyal.Broadcast()
		n.handleResignation(l, m.Term, suspects, now)
	}
	// A leader that lives shows itself at once. Another voter may have just come back, or have a word to give.
	wanted := n.leading || !n.answering(l, now) || n.assumes(now)
	if suspects && l.member && wanted {
		n.retry(l, now)
	}
	var hold time.Duration
	if m.Has(wire.ReportRepeat) && n.detector.Watched == detector.Following {
		hold = n.detector.Last.Interval + n.detector.Params.RTT/2 + detector.TimerSlack
	}
	l.report = Report{l.ID, m.Term, int(min(m.Rank, election.Last)), slices.Clone(m.Payload)}
	l.validity.Renew(m.TTL, hold, now)
	if !suspects {
		l.validity = election.Validity{}
	}
	n.notify()
}

func (n *Node) handleResignation(l *link, term uint64, handover bool, now time.Time) {
	if !l.member && term != n.term {
		return
	}
	// This may be the first that the node hears of the term. It enters none that
	// its host will never learn of.
	present, later := term == n.term && !n.detector.Gone(), term > n.term && !n.cfg.HostTerms
	if present || later {
		n.follows(l.ID, term, now)
	}
	if term == n.term && n.leader == l.ID {
		n.detector.Farewell(handover, now)
		n.react(now)
	}
}
