package heartbeat

import (
	"sync"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/lease"
)

// An office is the lease of the term that this node leads. Its lock is taken after the node's,
// and is held across nothing else, so that HasLease waits behind no send or hash.
type office struct {
	mu    sync.Mutex
	term  uint64
	open  bool // the node leads term, and may count on promises
	lease lease.Lease
}

func (o *office) holds(term uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.open && o.term == term && o.lease.Holds(time.Now())
}

func (o *office) change(f func(*lease.Lease)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	f(&o.lease)
}

func (o *office) credit(ack Ack, now time.Time) {
	o.change(func(l *lease.Lease) {
		if ack.Retracts {
			l.Retract(ack.From, ack.Sent, ack.Promise, now)
		} else {
			l.Credit(ack.From, ack.Sent, ack.Promise)
		}
	})
}

// mayLease reports whether this node may count on promises.
func (n *Node) mayLease() bool {
	// Voters that restart would not wait for the word of a leader that is none of them.
	return n.leading && !n.lead.waived && n.mode == Active && n.voter
}

// publish brings the office in line with the node. It follows each change of what mayLease reads.
func (n *Node) publish() {
	n.office.mu.Lock()
	defer n.office.mu.Unlock()
	n.office.term, n.office.open = n.term, n.mayLease()
}

// HasLease reports whether this node leads the term and a quorum of voters is
// under promise to it, so that no other leader can have been elected.
func (n *Node) HasLease(term uint64) bool { return n.office.holds(term) }

// Waive gives up the lease for the rest of the term, so that the followers'
// promises do not hold up a transfer of leadership. Call it before the transfer.
func (n *Node) Waive() {
	n.mu.Lock()
	defer n.unlock()
	if !n.leading {
		return
	}
	n.lead.waived = true
	n.publish()
	now := time.Now()
	n.signs.transfer = now
	for _, l := range n.members {
		l.Pace.Hurry(now)
	}
	n.kick()
}
