package heartbeat

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
)

// Start gives the node the term that its host has stored, once, after [Node.AssumePromise].
// The host must store each later term before it votes or stands in it, and must call
// [Node.Resign] whenever it stops leading.
//
// Voters then give each other their word that they do not lead, which ends an assumed promise as
// soon as no lease can rest on it. With early, a voter that owes no promise and still
// knows no leader reports that, as it would a leader's failure. With [Config.Patient] it does so only if the words
// have ended its promise, since an absent leader may believe that it leads for longer than that promise lasts.
func (n *Node) Start(term uint64, early bool) {
	now := n.lock()
	defer n.mu.Unlock()
	if n.ownsBook() {
		n.book.Start(term)
	}
	n.hostEntered(term, now)
	n.early, n.earlyOnceLifted = early && !n.cfg.Patient, early
	n.kick()
}

// Recovered says that the host's membership may have been rewritten by hand, and so may leave out a
// leader that still holds the lease. Until the node knows a leader, it gives no word and lifts no
// assumed promise. Call it before [Node.Start], in every run until the new membership has had a leader.
func (n *Node) Recovered() { n.book.Recovered() }

// starting reports whether the node has yet to know a leader, or to wait for one.
func (n *Node) starting() bool { return n.detector.Watched == detector.Idle && !n.leading }

func (n *Node) awaitsVacancy() bool { return n.starting() && n.early && n.voter && n.mode == Active }

// tendStart frees a node from its assumed promise if it can, and then ends its wait for a leader.
// Until then a leader may be well and merely unheard, so no restart causes an election.
func (n *Node) tendStart(now time.Time) {
	lifted := n.book.Lift(now)
	if lifted {
		n.early = n.earlyOnceLifted
		n.notify()
	}
	if n.awaitsVacancy() && !now.Before(n.owesUntil()) {
		n.detector.Vacancy(now)
		n.react(now)
	}
}
