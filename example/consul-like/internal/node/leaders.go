package node

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
)

// A Leader is who a node believes leads. Name is empty while it knows of none.
type Leader struct {
	Name, Address string
	Term          uint64
	// Tenure ends as soon as the node believes otherwise.
	Tenure context.Context
}

// A Failover is a change of leader, as one node saw it.
type Failover struct {
	Term     uint64
	From, To string
	At       time.Time
	// Length runs from the last contact with From to the news of To.
	Length time.Duration
	// Cause is the plugin's, and is empty on a stock node.
	Cause event.Cause
}

const maxFailovers = 20

// leaders follows the changes of leader.
type leaders struct {
	self string

	mu      sync.Mutex
	current Leader
	end     context.CancelFunc
	// previous is the last leader that was known, and lastHeard when from.
	previous  Leader
	lastHeard time.Time
	failovers []Failover
}

func newLeaders(self string) *leaders {
	l := &leaders{self: self}
	l.current.Tenure, l.end = context.WithCancel(context.Background())
	return l
}

func trackLeaders(r *raft.Raft, self string) *leaders {
	l := newLeaders(self)
	refresh := func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		addr, id := r.LeaderWithID()
		l.update(Leader{Name: string(id), Address: string(addr), Term: r.CurrentTerm()}, r.LastContact(), time.Now())
	}
	// A filter runs within raft's own step. A channel would lose changes, or
	// bring them after LastContact has moved on to the next leader.
	r.RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
		if _, ok := o.Data.(raft.LeaderObservation); ok {
			refresh()
		}
		return false
	}))
	refresh()
	return l
}

func (l *leaders) update(next Leader, lastContact, now time.Time) {
	if l.current.Name != "" {
		l.previous, l.lastHeard = l.current, lastContact
	}
	// A deposed leader cannot tell when the others last heard from it.
	witnessed := l.previous.Name != "" && l.previous.Name != l.self && !l.lastHeard.IsZero()
	if witnessed && next.Name != "" && next.Term > l.previous.Term {
		l.failovers = append(l.failovers[max(0, len(l.failovers)-maxFailovers+1):], Failover{
			Term: next.Term, From: l.previous.Name, To: next.Name, At: now, Length: now.Sub(l.lastHeard),
		})
	}
	l.end()
	l.current = next
	l.current.Tenure, l.end = context.WithCancel(context.Background())
}

// Leader returns the node's present belief.
func (n *Node) Leader() Leader {
	n.leaders.mu.Lock()
	defer n.leaders.mu.Unlock()
	return n.leaders.current
}

// stockFailovers returns the latest changes of leader, oldest first, for a node that lacks the plugin's events.
func (n *Node) stockFailovers() []Failover {
	n.leaders.mu.Lock()
	defer n.leaders.mu.Unlock()
	return slices.Clone(n.leaders.failovers)
}
