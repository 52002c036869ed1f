package node

import (
	"cmp"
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

// Event returns the failover as the plugin would have told it on the node that saw it.
func (f Failover) Event(witness string) event.Event {
	return event.Event{
		Kind: event.LeaderElected, Server: raft.ServerID(witness), Time: f.At, Term: f.Term, Outage: f.Length,
		Previous: raft.ServerID(f.From), Leader: raft.ServerID(f.To), Cause: cmp.Or(f.Cause, event.Unknown),
	}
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
	// own are the changes that ended this node's leadership, timed from when it stepped down.
	// After a lost quorum, no other node may have seen the outage.
	own []Failover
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
	if l.current.Name == l.self {
		l.lastHeard = now
	}
	if l.previous.Name != "" && !l.lastHeard.IsZero() && next.Name != "" && next.Term > l.previous.Term {
		list := &l.failovers
		if l.previous.Name == l.self {
			list = &l.own
		}
		*list = append((*list)[max(0, len(*list)-maxFailovers+1):], Failover{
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

// history returns the latest changes of leader, oldest first, for a node that lacks the plugin's events.
func (l *leaders) history() (failovers []Failover, events []event.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range slices.Concat(l.failovers, l.own) {
		events = append(events, f.Event(l.self))
	}
	slices.SortFunc(events, func(a, b event.Event) int { return cmp.Compare(a.Term, b.Term) })
	return slices.Clone(l.failovers), events
}
