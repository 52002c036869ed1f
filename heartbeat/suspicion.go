package heartbeat

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

const (
	// Timers fire this late on a healthy machine.
	timerSlack = 2 * time.Millisecond
	// One silence is excused this often, each time by at most Et. A node that is
	// always late would else never suspect anyone.
	maxExcuses = 3
)

// Suspicion is what a node believes about the leader of the current term.
type Suspicion struct {
	Term uint64
	// Leader is empty while the term has none that this node knows.
	Leader string
	// Suspected says that the leader has been silent for Et or has handed
	// over, or that a successor began this term and has not been heard of since.
	Suspected bool
	// Resigned says that the leader has given up the term.
	Resigned bool
	// Rank is this node's place in the line of succession.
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
		Term: n.term, Leader: f.leader, Suspected: !f.suspected.IsZero(), Resigned: f.gone,
		Quorum: n.quorum, Turn: n.turn(now),
	}
	s.Rank, s.Live = n.place()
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

// place returns the node's rank and the length of the line. Without word from
// the leader the line is in order of ID.
func (n *Node) place() (rank, live int) {
	f := &n.follow
	if f.live > 0 || f.resigned {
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

func (f *following) deadline() time.Time { return f.heard.Add(f.excused + f.timeout) }

func (f *following) restartSilence(now time.Time) { f.heard, f.excused, f.excuses = now, 0, 0 }

// watching reports whether there is a silence to time.
func (n *Node) watching() bool {
	f := &n.follow
	return !n.leading && !f.resigned && (f.leader != "" || f.patience > 0)
}

func (n *Node) watch(now time.Time) {
	switch f := &n.follow; {
	case f.resigned && !n.voter && now.Sub(f.suspected) > n.timeout:
		f.suspected = time.Time{} // a removed leader may never hear of the next term
	case !n.watching() || now.Before(f.deadline()):
	case f.leader == "" && n.promise.Voting():
		f.restartSilence(now) // the candidate is waiting for this node
	default:
		n.suspect(now)
	}
}

func (n *Node) suspect(now time.Time) {
	if f := &n.follow; f.suspected.IsZero() {
		f.suspected, f.nextReport, f.reported = now, now, false
		if n.mode == Active {
			n.suspicions++
		}
		n.released.Broadcast()
		n.kick()
		n.notify()
	}
}

// acquit withdraws the suspicion, if there is one.
func (n *Node) acquit() {
	if f := &n.follow; !f.suspected.IsZero() {
		f.suspected, f.owesReport = time.Time{}, true
		n.kick()
		n.notify()
	}
}

// nextWatch returns when the timer loop should next run, by limit at the
// latest. It never sleeps for more than half of Et, so that a pause that could
// pass for the leader's shows as oversleep.
func (n *Node) nextWatch(now, limit time.Time) time.Time {
	switch f := &n.follow; {
	case !f.suspected.IsZero() && n.reporting():
		return instant.Min(limit, f.nextReport)
	case f.suspected.IsZero() && n.watching():
		return instant.Min(instant.Min(limit, f.deadline()), now.Add(f.timeout/2))
	}
	return limit
}

// excuseOversleep keeps a node from blaming the leader for its own pause: the
// heartbeats may be waiting in its socket, or the leader waking beside it.
func (n *Node) excuseOversleep(now time.Time) {
	if late := now.Sub(n.wakeAt); late > timerSlack && !n.wakeAt.IsZero() {
		n.excuse(2*late, now)
		n.wakeAt = now
		n.kick()
	}
}

// excuseBacklog reports whether a datagram was held up for much longer than the
// one before it. Then the sender, the network or this node has been paused, and
// neither a suspicion in the datagram nor this node's own can be trusted yet.
func (n *Node) excuseBacklog(jump time.Duration, l *link, now time.Time) bool {
	return jump > n.follow.timeout/2 && l.voter() && n.excuse(n.follow.timeout, now)
}

// excuse takes up to d off the leader's silence. It reports false if the excuses
// are used up. Those of one moment, as on waking, count as one.
func (n *Node) excuse(d time.Duration, now time.Time) bool {
	f := &n.follow
	if f.gone || !n.watching() {
		return true
	}
	if f.excuses == 0 || now.Sub(f.excusedAt) > timerSlack {
		if f.excuses == maxExcuses {
			return false
		}
		f.excuses, f.excusedAt = f.excuses+1, now
	}
	f.excused = min(f.excused+d, now.Sub(f.heard))
	if now.Before(f.deadline()) {
		n.acquit()
	}
	return true
}
