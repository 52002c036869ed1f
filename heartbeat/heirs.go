package heartbeat

import "time"

// SetFit says whether this node could serve as leader just now. An unfit voter goes last in
// the line of succession, but is never barred. While it suspects its leader it does not
// move up again, since two voters could then each believe that it is first.
func (n *Node) SetFit(fit bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.standing.Unfit = !fit || n.standing.Unfit && n.detector.Suspected
}

// NoteWrite tells a leader how long a voter, or the leader itself, took to store something.
// Without it, [Config.Rebalance] weighs only priorities and round trips.
func (n *Node) NoteWrite(id string, took time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if now := time.Now(); id == n.cfg.ID {
		n.lead.writes.Add(took, now)
	} else if l := n.links[id]; l != nil {
		l.follower.writes.Add(took, now)
	}
}

// An Heir is a voter that could take over from this leader.
type Heir struct {
	ID string
	// Better says that for [Config.Rebalance] it has had a higher priority, or would have
	// committed in half the time and 10 ms sooner.
	Better bool
}

// Heirs returns the voters that answer, are fit and have not lately failed as leader, first in
// line first. It returns none unless this node leads.
func (n *Node) Heirs() (heirs []Heir) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, c := range n.lead.line {
		if n.leading && c.Fit() {
			heirs = append(heirs, Heir{c.ID, !c.BetterSince.IsZero() && time.Since(c.BetterSince) >= n.cfg.Rebalance})
		}
	}
	return heirs
}

// Yield is for a leader that is about to hand over to an heir by its host's own means. It then
// goes last in line for a while, as after [Node.Resign], so leadership does not come straight back.
func (n *Node) Yield() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.leading {
		n.standing.Failed(n.term, n.timeout, time.Now())
	}
}
