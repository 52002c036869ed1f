package node

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/event"
)

// A Leader is who a node believes leads. Name is empty while it knows of none.
type Leader struct {
	Name, Address string
	Term          uint64
}

// Leader returns raft's present belief.
func (n *Node) Leader() Leader {
	addr, id := n.raft.LeaderWithID()
	return Leader{string(id), string(addr), n.raft.CurrentTerm()}
}

const retryPause = 25 * time.Millisecond

// WithLeader calls try for the leader until it is done, and reports false if ctx ends first.
// A call's context ends with its leader's office, so nothing stays stuck on a frozen process.
func (n *Node) WithLeader(ctx context.Context, try func(context.Context, Leader) (done bool)) bool {
	if n.watcher == nil {
		return n.leaders.with(ctx, try)
	}
	attempt := func(ctx context.Context, l dynatune.Leader) error {
		if try(ctx, Leader{string(l.ID), string(l.Address), l.Term}) {
			return nil
		}
		return dynatune.ErrRetry
	}
	// The watcher's own limits may be shorter than ctx.
	for n.watcher.WithLeader(ctx, attempt) != nil {
		if ctx.Err() != nil {
			return false
		}
		time.Sleep(retryPause)
	}
	return true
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

// leaders follows the changes of leader on a node without the plugin.
type leaders struct {
	self string

	mu      sync.Mutex
	current Leader
	tenure  context.Context // ends when current changes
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
	l.tenure, l.end = context.WithCancel(context.Background())
	return l
}

func (n *Node) trackLeaders() *leaders {
	l := newLeaders(n.conf.Name)
	refresh := func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.update(n.Leader(), n.raft.LastContact(), time.Now())
	}
	// A filter runs within raft's own step. A channel would lose changes, or
	// bring them after LastContact has moved on to the next leader.
	n.raft.RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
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
	l.tenure, l.end = context.WithCancel(context.Background())
}

// with is Node.WithLeader without the plugin.
func (l *leaders) with(ctx context.Context, try func(context.Context, Leader) bool) (done bool) {
	for !done && ctx.Err() == nil {
		l.mu.Lock()
		leader, tenure := l.current, l.tenure
		l.mu.Unlock()
		during, cancel := context.WithCancel(ctx)
		stop := context.AfterFunc(tenure, cancel)
		done = leader.Name != "" && try(during, leader)
		if !done {
			select {
			case <-during.Done():
			case <-time.After(retryPause):
			}
		}
		stop()
		cancel()
	}
	return done
}

// history returns the latest changes of leader, oldest first.
func (l *leaders) history() (failovers []Failover, events []event.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range slices.Concat(l.failovers, l.own) {
		events = append(events, f.Event(l.self))
	}
	slices.SortFunc(events, func(a, b event.Event) int { return cmp.Compare(a.Term, b.Term) })
	return slices.Clone(l.failovers), events
}
