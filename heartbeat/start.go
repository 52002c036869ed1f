package heartbeat

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

// start is what lets voters that have just started find out that no leader is left.
type start struct {
	begun, early bool
	recovered    bool   // the membership may have been rewritten by hand
	claimed      uint64 // the term that the host leads, even if the node has refused it, or 0
	leader       string // the latest that this run has known
	ended        bool   // the present term's elected leader is known to have left office
}

// Start gives the node the term that its host has stored, once, after [Node.AssumePromise].
// The host must store each later term before it votes or stands in it, and must call
// [Node.Resign] whenever it stops leading.
//
// Voters then give each other their word that they do not lead, which ends an assumed promise as
// soon as no lease can rest on it. With early, a voter that owes no promise and still
// knows no leader reports that, as it would a leader's failure.
func (n *Node) Start(term uint64, early bool) {
	now := n.lock()
	defer n.unlock()
	n.hostEntered(term, now)
	n.start.begun, n.start.early = true, early
	n.kick()
}

// Recovered says that the host's membership may have been rewritten by hand, and so may leave out a
// leader that still holds the lease. Until the node knows a leader, it gives no word and lifts no
// assumed promise. Call it before [Node.Start], in every run until the new membership has had a leader.
func (n *Node) Recovered() {
	n.mu.Lock()
	defer n.unlock()
	n.start.recovered = true
}

// starting reports whether the node has yet to know a leader, or to wait for one.
func (n *Node) starting() bool { return n.detector.Watched() == detector.Idle && !n.leading }

func (n *Node) awaitsVacancy() bool {
	return n.starting() && n.start.early && n.voter && n.mode == Active
}

// tendStart frees a node from its assumed promise if it can, and then ends its wait for a leader.
// Until then a leader may be well and merely unheard, so no restart causes an election.
func (n *Node) tendStart(now time.Time) {
	if own, ok := n.word(now); ok && now.Before(n.untuned) {
		var words []lease.Word
		for _, l := range n.members {
			if l.voter() {
				words = append(words, l.word)
			}
		}
		if n.promise.Lift(own, words, n.voters) {
			n.untuned = instant.Min(n.untuned, n.promise.Until())
			n.released.Broadcast()
			n.notify()
		}
	}
	if n.awaitsVacancy() && !now.Before(n.promise.Until()) {
		n.act(n.detector.Vacancy(now), now)
	}
}

// word returns what this node may say of itself, if anything.
func (n *Node) word(now time.Time) (lease.Word, bool) {
	s := &n.start
	l := n.links[s.leader]
	outsider := s.leader != "" && s.leader != n.cfg.ID && (l == nil || !l.voter())
	unsure := s.recovered && s.leader == ""
	return lease.Word{Since: now, Term: n.term, Ended: s.ended, Group: n.group},
		s.begun && s.claimed == 0 && n.voter && !outsider && !unsure
}

// takeWord notes the word in a welcome, which answers something that was sent at the given time.
func (n *Node) takeWord(l *link, payload []byte, sent, now time.Time) {
	term, ended, group, ok := wire.ParseWord(payload)
	if !ok {
		return
	}
	if l.word = (lease.Word{Since: sent, Term: term, Ended: ended, Group: group}); now.Before(n.untuned) {
		n.kick()
	}
}
