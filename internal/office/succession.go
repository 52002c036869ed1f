package office

import (
	"cmp"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// Every voter runs the rule in this file on nearly the same reports, so one stands and the vote does not split.
// Raft's own rules decide who wins. The rule is told the time, and does no I/O.

// covers reports whether a voter at q would vote for a candidate at p.
func covers(p, q raftfacts.Position) bool {
	return cmp.Or(cmp.Compare(p.Term, q.Term), cmp.Compare(p.Index, q.Index)) >= 0
}

// Role is what a voter that suspects the leader can do about it.
type Role uint8

const (
	// Abstains is a voter whose vote cannot be counted on.
	Abstains Role = iota
	// Votes is a voter that cannot stand.
	Votes
	// Ready is a voter that can stand.
	Ready
	// Standing is a voter that has begun to.
	Standing
	// Canvassing is the term's candidate, while it may still win.
	Canvassing
)

// Voter is a voter that suspects the leader.
type Voter struct {
	ID   string
	Rank int // its place in the line of succession, from 0; ID breaks ties
	Log  raftfacts.Position
	Role Role
}

func (v Voter) precedes(w Voter) bool {
	return cmp.Or(cmp.Compare(v.Rank, w.Rank), cmp.Compare(v.ID, w.ID)) < 0
}

// demoted reports whether the voter has moved itself from its place in the line to the
// back, because it is unfit or has lately failed as leader.
func (v Voter) demoted() bool { return v.Rank > heartbeat.MaxPeers/2 && v.Rank < heartbeat.MaxPeers }

// View is what one voter knows while it suspects the leader of Term.
type View struct {
	Term   uint64
	Self   Voter
	Others []Voter
	// Quorum is the size of a majority. Live is how many voters, Self among
	// them, are expected to suspect if the leader is really gone.
	Quorum, Live int
	// Turn is how long a voter needs to take over.
	Turn time.Duration
	// Wait is how long even the first in line holds back.
	Wait time.Duration
	// Bound is when Self's own promises end.
	Bound time.Time
	// LeaderHangs says that the leader has resigned, and that its raft is blocked.
	LeaderHangs bool
}

// standingTurn is the further time given to a voter known to be standing, which
// may have a slow disk.
const standingTurn = 500 * time.Millisecond

// At most this many turns go to voters that have not reported, or that need the votes of such.
// Those are nearly always down, and voters that hear each other keep their order anyway.
const mostUnheard = 2

// A Machine is one voter's state. The zero value is ready.
type Machine struct {
	term  uint64
	since time.Time // since when Self could have won; zero if it cannot
	// rivals are the other voters that have been seen standing. Each falls silent as it
	// raises its term, maybe a disk write or two before it asks for votes.
	rivals []string
}

// Reset is called when the voter stops suspecting.
func (m *Machine) Reset() { *m = Machine{} }

// Step returns when the voter should stand if nothing changes. That is never
// (ok is false) unless a quorum suspects the leader and would vote for it, so a
// voter that is merely cut off cannot raise the term.
//
// The first in line that can win stands at once. Each of the others gives one
// turn to everyone ahead of it who may yet stand.
func (m *Machine) Step(now time.Time, v View) (at time.Time, ok bool) {
	if m.term != v.Term {
		*m = Machine{term: v.Term}
	}
	for _, w := range v.Others {
		if w.Role == Standing && !slices.Contains(m.rivals, w.ID) {
			m.rivals = append(m.rivals, w.ID)
		}
	}
	if v.Self.Role != Ready || v.underWay() || v.support(v.Self) < v.Quorum {
		m.since = time.Time{}
		return time.Time{}, false
	}
	m.since = cmp.Or(m.since, now)

	silent, vacated := v.Live-1, 0
	if v.Self.demoted() {
		vacated++
	}
	for _, w := range v.Others {
		if w.demoted() {
			vacated++
		}
		if w.Rank < v.Live || w.demoted() {
			silent--
		}
	}
	turn := v.Turn
	at = m.since.Add(v.Wait)
	unheardAhead, needyAhead, fitAhead := min(v.Self.Rank, v.Live), 0, false
	for _, w := range v.Others {
		if w.Rank < v.Self.Rank {
			unheardAhead--
		}
		if lacks := v.Quorum - v.support(w); w.Role == Ready && w.precedes(v.Self) && lacks <= max(silent, 0) {
			fitAhead = fitAhead || !w.demoted()
			if lacks > 0 {
				needyAhead++
			} else {
				at = at.Add(turn)
			}
		}
	}
	if vacated > 0 {
		unheardAhead = min(unheardAhead, silent)
	}
	turns := min(max(unheardAhead, 0)+needyAhead, mostUnheard)
	if v.Self.demoted() && fitAhead {
		turns = max(silent+vacated, 0) + needyAhead // a voter of an older release waits for vacated places
	}
	if v.Quorum == 1 && at.Before(v.Bound) { // the guard lets no sole voter stand sooner
		return v.Bound, true
	}
	at = at.Add(time.Duration(len(m.rivals)) * (turn + standingTurn))
	return at.Add(time.Duration(turns) * turn), true
}

// underWay reports whether another voter's election is merely slow, and so must not be outbid. If both
// the leader and its successor wait for their disks, this voter probably would too.
func (v View) underWay() bool {
	return slices.ContainsFunc(v.Others, func(w Voter) bool { return w.Role == Canvassing || w.Role == Standing && v.LeaderHangs })
}

// support counts the votes that c would get from those who suspect.
func (v View) support(c Voter) (votes int) {
	count := func(w Voter) {
		if w.Role != Abstains && covers(c.Log, w.Log) {
			votes++
		}
	}
	count(v.Self)
	for _, w := range v.Others {
		count(w)
	}
	return votes
}
