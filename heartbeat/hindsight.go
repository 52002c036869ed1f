package heartbeat

import "time"

// Hindsight is what a node can tell of how it lost its last leader. It is for explaining an
// outage to people, in any [Mode]. Decisions belong with [Node.Suspicion].
type Hindsight struct {
	Term uint64
	// Leader is empty if the term has none, or if that has resigned or is suspected. Otherwise the
	// node has known it since Since, and Elected says that the node saw the term without a leader first.
	Leader  string
	Since   time.Time
	Elected bool

	// Contact is when the last leader that the node has lost was last heard. HandedOver says that it
	// then asked to be replaced, and CutOff that it gave up a term whose lease, by its last heartbeat, it had lost.
	Contact            time.Time
	HandedOver, CutOff bool
	// Lapse is the latest silence of a leader that was out of the ordinary.
	Lapse Lapse
	// Transfer is when the node last saw a transfer of leadership begin.
	Transfer time.Time
	// From Slept to Woke this node itself last did not run, for 25 ms or more.
	Slept, Woke time.Time
}

// A Lapse is a leader's silence that led to a suspicion, was explained by a probe, or lasted until the next term.
type Lapse struct {
	// Ended is zero while it lasts.
	Began, Ended time.Time
	// Cause also counts the answer to a probe that came after the suspicion.
	Cause Cause
	// Untuned says that only the configured time-out applied to it.
	Suspected, Untuned bool
}

// A stall of this node's own is recalled from this length on. No shorter one costs a leader its term.
const leastOwnStall = 25 * time.Millisecond

func (h *Hindsight) overslept(late time.Duration, now time.Time) {
	if late < leastOwnStall {
		return
	}
	if slept := now.Add(-late); slept.Sub(h.Woke) >= leastOwnStall { // else the node has hardly run in between
		h.Slept = slept
	}
	h.Woke = now
}

// Hindsight returns the node's present account.
func (n *Node) Hindsight() Hindsight {
	n.mu.Lock()
	defer n.mu.Unlock()
	h := n.past
	lost, lapse, trusts := n.detector.Recollect()
	h.Term, h.Contact, h.HandedOver, h.CutOff = n.term, lost.Began, lost.HandedOver, lost.CutOff
	h.Lapse = Lapse{lapse.Began, lapse.Ended, Cause(lapse.Cause()), lapse.Suspected, lapse.Untuned}
	if n.leading || trusts {
		h.Leader = n.leader
	}
	return h
}
