package lease

import "slices"

const (
	maxNodes = 5
	maxTerms = 3
	maxMail  = 2

	maxConfigs = 3
	maxEars    = 3 // voters that wait for words at a time
)

// ticks is a time relative to now, so that the search needs no bound on time.
type ticks = uint8

// A world is one state of the group. Nothing in it names a node: a leader is known
// by its term, and a message is kept with the voter that it concerns. So worlds that
// differ only in the order of their nodes are the same.
type world struct {
	nodes [maxNodes]node
	group
	told int // how much of model.story led here; no part of the state
}

type group struct {
	terms              [maxTerms + 1]term
	blessed            bool // a transfer has begun, so candidates may flag their votes
	restarts, switches uint8
	changes            uint8 // of membership
}

type phase uint8

const (
	unused phase = iota
	contested
	led
	over
)

// A book is one of a leader's two Leases.
type book uint8

const (
	leaseBook book = iota
	gateBook
)

type term struct {
	phase   phase
	flagged bool // its candidate claims a transfer
	waived  bool
	holds   [2]ticks // by book
}

type node struct {
	owes    packedVoter
	stored  uint8 // raft's term
	off     bool
	loyal   ticks // raft's own loyalty to the leader of stored
	casting uint8 // the term of a vote on its way to raft
	insists bool  // that vote overrides raft's loyalty
	stood   [maxTerms + 1]bool
	voted   [maxTerms + 1]bool
	links   [maxTerms]link   // by term; the last has no heartbeats
	mail    [maxMail]message // oldest first

	logTerm, config uint8
	outside         [maxConfigs]bool // by configuration: it is no voter there
	outsider        uint8            // the term of a leader whose removal it has stored in this run

	recovered bool // its log is as RecoverCluster left it

	wiped bool
	ear   uint8 // while it assumes a promise: where in said, from 1, the others keep its words
	said  [maxEars][maxConfigs]saying
}

// A link is what the leader of one term keeps about a voter.
type link struct {
	credit  [2]ticks // by book
	far     bool     // the gate counts on more than the voter would assume
	consent echo     // of the retraction that heartbeats agree to, if any
}

// An echo is a time on a voter's clock. The ledger only compares it with when the
// voter last forgot and last asked, so that order is all that is kept.
type echo uint8

const (
	noEcho echo = iota // or of a past run
	beforeForgetting
	beforeAsking
	sinceAsking
)

type kind uint8

const (
	beat kind = iota + 1
	ack
	innerBeat
	innerAck
)

var kindNames = [...]string{beat: "heartbeat", ack: "answer", innerBeat: "inner heartbeat", innerAck: "inner answer"}

type message struct {
	kind    kind
	term    uint8
	age     ticks // of the heartbeat, in an answer too
	early   bool  // the heartbeat left before the leader's last Retract
	promise ticks
	echo    echo

	lease, waiver, retract bool
}

func (n *node) mailCount() int {
	if i := slices.Index(n.mail[:], message{}); i >= 0 {
		return i
	}
	return maxMail
}

// drop loses the messages for which lost is true.
func (n *node) drop(lost func(message) bool) { _ = slices.DeleteFunc(n.mail[:], lost) }

// take removes one message from the network.
func (n *node) take(slot int) message {
	msg := n.mail[slot]
	_ = slices.Delete(n.mail[:], slot, slot+1)
	return msg
}

// backdate records that every time of the voter's that is held elsewhere is now no
// later than e.
func (n *node) backdate(e echo) {
	for t := range n.links {
		n.links[t].consent = min(n.links[t].consent, e)
	}
	for i := range n.mail {
		n.mail[i].echo = min(n.mail[i].echo, e)
	}
}

// candidate returns the node that stood for term t, or -1.
func (w *world) candidate(t uint8) int {
	for i := range w.nodes {
		if w.nodes[i].stood[t] {
			return i
		}
	}
	return -1
}

func (w *world) inFlight() (count int) {
	for i := range w.nodes {
		count += w.nodes[i].mailCount()
	}
	return count
}

// enter has node i store a later term. A leader steps down first.
func (w *world) enter(i int, t uint8) {
	w.stepDown(i)
	w.nodes[i].stored, w.nodes[i].loyal = t, 0
}

func (w *world) leads(i int) bool {
	t := w.nodes[i].stored
	return w.nodes[i].stood[t] && w.terms[t].phase == led
}

func (w *world) stepDown(i int) {
	if !w.leads(i) {
		return
	}
	t := w.nodes[i].stored
	w.terms[t] = term{phase: over, flagged: w.terms[t].flagged}
	if t == maxTerms {
		return
	}
	for j := range w.nodes {
		w.nodes[j].links[t] = link{}
		w.nodes[j].drop(func(msg message) bool { return msg.term == t && (msg.kind == ack || msg.kind == innerAck) })
	}
}

// age lets one tick pass. No message needs to be known as older than oldest.
func (w *world) age(oldest ticks) {
	run := func(timers ...*ticks) {
		for _, t := range timers {
			*t -= min(*t, 1)
		}
	}
	for t := range w.terms {
		run(&w.terms[t].holds[leaseBook], &w.terms[t].holds[gateBook])
	}
	for i := range w.nodes {
		n := &w.nodes[i]
		run(&n.loyal, &n.owes.recent, &n.owes.assumed)
		for _, d := range []*packedDebt{&n.owes.latest, &n.owes.former} {
			run(&d.end, &d.firm)
			*d = d.pruned()
		}
		for t := range n.links {
			l := &n.links[t]
			run(&l.credit[leaseBook], &l.credit[gateBook])
			l.far = l.far && l.credit[gateBook] > 0
		}
		for j := range n.mailCount() {
			if msg := &n.mail[j]; w.terms[msg.term].phase == led {
				msg.age = min(msg.age+1, oldest)
			}
		}
		n.drop(func(msg message) bool { return msg.kind == innerAck && msg.age > msg.promise })
	}
}

// moot reports whether every leader before the last term has stepped down, so that
// no lease is left to break.
func (w *world) moot(last uint8) bool {
	return !slices.ContainsFunc(w.terms[1:last], func(t term) bool { return t.phase != over })
}

// violation returns a term whose leader counts on promises though a later term has
// been won, or 0. Only the gate is excused, and only by a flagged candidacy.
func (w *world) violation() (uint8, book) {
	var won, flagged bool
	for t := uint8(maxTerms); t > 0; t-- {
		switch holds := w.terms[t].holds; {
		case won && holds[leaseBook] > 0:
			return t, leaseBook
		case won && holds[gateBook] > 0 && !flagged:
			return t, gateBook
		}
		won, flagged = won || w.terms[t].phase >= led, flagged || w.terms[t].flagged
	}
	return 0, 0
}
