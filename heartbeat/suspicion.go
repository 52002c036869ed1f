package heartbeat

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/election"
)

// Suspicion is what a node believes about the leader of the current term.
type Suspicion struct {
	Term uint64
	// Leader is empty while the term has none that this node knows.
	Leader string
	// Suspected says that the wait for the leader, or for a winner of the term, is over.
	Suspected bool
	// Cause says why, while it is.
	Cause Cause
	// Allowances are those in force.
	Allowances Allowances
	// Resigned says that the leader has given up the term.
	Resigned bool
	// Rank is this node's place in the line of succession. See [Report.Rank].
	Rank int
	// Reports are those of other voters, for this term or an earlier one, that
	// still hold. With [Config.HostTerms] those for a later term are among them.
	Reports []Report
	// Quorum is the size of a majority of voters. Live is how many voters,
	// besides the leader, are expected to report.
	Quorum, Live int
	// Turn is how long a voter needs to take over, and so how long the next in
	// line should wait for it.
	Turn time.Duration
	// Wait is how long even the first in line should hold back, after many terms in a row have ended young.
	Wait time.Duration
	// Bound is when this node's own promises end.
	Bound time.Time
}

// Suspicion returns the node's present view.
func (n *Node) Suspicion() Suspicion {
	n.mu.Lock()
	defer n.mu.Unlock()
	now, place := time.Now(), n.place()
	s := Suspicion{
		Term: n.term, Leader: n.leader, Suspected: n.detector.Suspected, Resigned: n.detector.Gone(), Allowances: n.allowances(now),
		Rank: n.standing.Rank(place, n.term, now), Live: place.Live, Quorum: n.quorum, Turn: election.Turn(n.farthest), Wait: n.standing.Wait(n.timeout),
		Bound: n.owesUntil(),
	}
	if s.Suspected {
		s.Cause = Cause(n.detector.Cause)
	}
	for _, l := range n.members {
		heeded := l.report.Term <= n.term || n.cfg.HostTerms
		if l.voter() && l.validity.Counts(now) && heeded {
			s.Reports = append(s.Reports, l.report)
		}
	}
	return s
}

// Agreed reports whether this node suspects the leader, and so do enough other
// voters to make a quorum with it. It is meant for a node that is a voter.
func (s Suspicion) Agreed() bool { return s.Suspected && 1+len(s.Reports) >= s.Quorum }

// StandAt returns when this node should try to replace the leader: after [Suspicion.Wait]
// if it is first in line, and else one [Suspicion.Turn] later for each voter ahead.
// It returns false while the node suspects nobody, and on a non-voter.
//
// The time comes whether or not anyone else suspects; see [Suspicion.Agreed].
func (n *Node) StandAt() (at time.Time, ok bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.detector.Suspected || !n.voter {
		return time.Time{}, false
	}
	now := time.Now()
	turns := n.standing.Ahead(n.place(), len(n.members), n.term, now)
	return n.detector.Since.Add(n.standing.Wait(n.timeout) + time.Duration(turns)*election.Turn(n.farthest)), true
}

// place returns the node's place in the line. Without word from the leader the line is in order of ID.
func (n *Node) place() election.Place {
	if n.standing.Place.Live > 0 {
		return n.standing.Place
	}
	place := election.Place{Live: 1}
	for _, l := range n.members {
		if l.voter() && l.ID != n.leader {
			place.Live++
			if l.ID < n.cfg.ID {
				place.Rank++
			}
		}
	}
	if n.abdicated() {
		return election.Place{Rank: election.Last, Live: place.Live - 1}
	}
	return place
}

// react follows each event that the detector is told of.
func (n *Node) react(now time.Time) {
	n.wakeBy(n.detector.Next(now, n.clock.wakeAt))
	suspected := n.detector.Suspected
	if suspected == n.reporter.Suspects {
		return
	}
	if suspected && !n.abdicated() {
		n.count(Cause(n.detector.Cause))
	}
	if l := n.links[n.leader]; l != nil && suspected && !n.detector.Gone() {
		l.standing.Failed(n.term, n.timeout, now)
	}
	n.reporter = election.Reporter{Suspects: suspected, Due: true}
	n.disloyal.Broadcast()
	n.kick()
	n.notify()
}
