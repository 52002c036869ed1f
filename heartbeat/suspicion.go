package heartbeat

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

// turnSlack is the part of a turn that covers scheduling and a disk write.
const turnSlack = 50 * time.Millisecond

// A node that has had to hand over goes last in line for this many of the configured
// time-outs. That leaves time for several others to lead, hang and be replaced.
const demotionTimeouts = 60

// A failure is the last term that this node had to hand over.
type failure struct {
	term  uint64
	until time.Time // the end of the demotion
}

// Suspicion is what a node believes about the leader of the current term.
type Suspicion struct {
	Term uint64
	// Leader is empty while the term has none that this node knows.
	Leader string
	// Suspected says that the leader has been silent for Et or has handed
	// over, or that a successor began this term and has not been heard of since.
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
	// still hold.
	Reports []Report
	// Quorum is the size of a majority of voters. Live is how many voters,
	// besides the leader, are expected to report.
	Quorum, Live int
	// Turn is how long a voter needs to take over, and so how long the next in
	// line should wait for it.
	Turn time.Duration
}

// Suspicion returns the node's present view.
func (n *Node) Suspicion() Suspicion {
	n.mu.Lock()
	defer n.mu.Unlock()
	now, f := time.Now(), &n.follow
	n.excuseOversleep(now)
	s := Suspicion{
		Term: n.term, Leader: f.leader, Suspected: f.suspected, Resigned: n.detector.Gone(),
		Quorum: n.quorum, Turn: n.turn(now),
	}
	if s.Allowances = n.allowances(now); s.Suspected {
		s.Cause = causes[n.detector.Cause()]
	}
	s.Rank, s.Live = n.place(now)
	if n.leading {
		s.Leader = n.cfg.ID
	}
	for _, l := range n.members {
		if r := &l.report; l.voter() && r.term <= n.term && r.holds(now) {
			s.Reports = append(s.Reports, Report{l.ID, r.term, r.rank, r.payload})
		}
	}
	return s
}

// Agreed reports whether this node suspects the leader, and so do enough other
// voters to make a quorum with it. It is meant for a node that is a voter.
func (s Suspicion) Agreed() bool { return s.Suspected && 1+len(s.Reports) >= s.Quorum }

// StandAt returns when this node should try to replace the leader: at once if it
// is first in line, and else one [Suspicion.Turn] later for each voter ahead.
// It returns false while the node suspects nobody, and on a non-voter.
//
// The time comes whether or not anyone else suspects; see [Suspicion.Agreed].
func (n *Node) StandAt() (at time.Time, ok bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.follow.suspected || !n.voter {
		return time.Time{}, false
	}
	now := time.Now()
	rank, _ := n.line()
	ahead := min(rank, len(n.members))
	if _, demoted := n.demotion(now); demoted {
		ahead += len(n.members)
	}
	return n.detector.Since().Add(time.Duration(ahead) * n.turn(now)), true
}

func (n *Node) turn(now time.Time) time.Duration { return 2*n.farthest(now) + turnSlack }

// demotion reports whether this node has failed as leader in a recent earlier term,
// and how many terms ago. Terms order such nodes with no common clock.
func (n *Node) demotion(now time.Time) (age int, demoted bool) {
	if f := n.failure; n.term > f.term && now.Before(f.until) {
		return int(min(n.term-f.term, MaxPeers/2-1)), true
	}
	return 0, false
}

// place returns the rank that the node reports, and the length of the line. A demoted
// node moves itself back, since a leader that fails at once draws up no line.
func (n *Node) place(now time.Time) (rank, live int) {
	rank, live = n.line()
	if age, demoted := n.demotion(now); demoted && !n.detector.Abdicated() {
		rank = MaxPeers - age
	}
	return rank, live
}

// line returns the node's rank and the length of the line. Without word from
// the leader the line is in order of ID.
func (n *Node) line() (rank, live int) {
	f := &n.follow
	if f.live > 0 || n.detector.Abdicated() {
		return f.rank, f.live
	}
	live = 1
	for _, l := range n.members {
		if l.voter() && l.ID != f.leader {
			live++
			if l.ID < n.cfg.ID {
				rank++
			}
		}
	}
	return rank, live
}

func (n *Node) farthest(now time.Time) (rtt time.Duration) {
	for _, l := range n.members {
		if l.voter() && l.answering(now, n.helloInterval()) {
			rtt = max(rtt, l.distance)
		}
	}
	return min(rtt, n.timeout)
}

// react passes on whatever the detector has concluded since the last call.
func (n *Node) react(now time.Time) {
	n.wakeBy(n.detector.NextCheck(now, n.wakeAt))
	f := &n.follow
	if f.suspected == n.detector.Suspected() {
		return
	}
	if f.suspected = !f.suspected; f.suspected {
		f.nextReport, f.reported = now, false
		n.count(n.detector.Cause())
		n.released.Broadcast()
	} else {
		f.owesReport = true
	}
	n.kick()
	n.notify()
}

func (n *Node) count(cause detector.Cause) {
	if n.mode == Active {
		n.suspicions[cause]++
		n.lastCause = causes[cause]
	}
}

// noteTransfer counts a transfer of leadership to a term as a resignation. No suspicion
// does, since the leader is heard until the term begins.
func (n *Node) noteTransfer(term uint64) {
	if term >= n.term && term != n.accounted && !n.leading && !n.follow.suspected {
		n.accounted = term
		n.count(detector.Resigned)
	}
}

func (n *Node) watch(now time.Time) {
	if d := n.detector; d.Abdicated() && !n.voter && now.Sub(d.Since()) > n.timeout {
		d.Acquit() // a removed leader may never hear of the next term
	}
	n.probe(now)
	n.detector.Check(n.promise.Voting(), now)
	n.react(now)
}

// nextWatch returns when the timer loop should next run, by limit at the latest.
func (n *Node) nextWatch(now, limit time.Time) time.Time {
	if n.follow.suspected && n.reporting() {
		return instant.Min(limit, n.follow.nextReport)
	}
	return n.detector.NextCheck(now, limit)
}

func (n *Node) excuseOversleep(now time.Time) {
	if late := now.Sub(n.wakeAt); late > detector.TimerSlack && !n.wakeAt.IsZero() {
		n.wakeAt = now
		n.detector.Overslept(late, now)
		n.react(now)
		n.kick()
	}
}
