package heartbeat

import (
	"context"
	"net"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/refusal"
)

// A Cause says why a leader was suspected. When a heartbeat is overdue, a follower
// connects to the leader with [Config.Dial], and the leader's kernel answers whether
// or not the process runs. That is only a hint: it ends no promise, and a quorum
// must still agree.
type Cause string

const (
	// CauseRefused says that the process is gone. Either the kernel refused, and the leader
	// is suspected at once, or a new run of the leader has been heard, and Et applies.
	CauseRefused Cause = "refused"
	// CausePaused says that the kernel accepted, and the allowance for pauses is over.
	CausePaused Cause = "paused"
	// CauseSilent says that nothing answered within Et, or the allowance for freezes.
	// It is also the cause if the leader stepped down because no quorum answered it.
	CauseSilent Cause = "silent"
	// CauseResigned says that the leader handed over: it shut down, gave up its term,
	// or transferred leadership. Only voters count a transfer.
	CauseResigned Cause = "resigned"
	// CauseVacant says that the node has found no leader since [Node.Start]. It is not counted.
	CauseVacant Cause = "vacant"
)

// Causes counts suspicions by their [Cause].
type Causes struct{ Refused, Paused, Silent, Resigned uint64 }

// Allowances are how long a silent leader is waited for, where that is longer than Et.
// They come from the stalls that any member has seen in the last day.
type Allowances struct {
	// Pause applies if its kernel accepts a connection, and Freeze if it says nothing.
	Pause, Freeze time.Duration
}

// maxProbes bounds the calls of a Dial that ignores its context.
const maxProbes = 8

// probe asks the leader's kernel, unless p is zero.
func (n *Node) probe(p detector.Probe, now time.Time) {
	l := n.links[n.leader]
	if p == (detector.Probe{}) || l == nil || n.probes == maxProbes || n.closing {
		return
	}
	n.probes++
	dial := n.prober(l, now)
	n.life.Go(func() {
		ctx, cancel := context.WithTimeout(n.life.Context(), p.Timeout)
		defer cancel()
		conn, err := dial(ctx)
		if conn != nil && err == nil {
			defer conn.Close()
		}
		now := n.lock()
		defer n.mu.Unlock()
		n.probes--
		if err != nil && !refusal.In(err) {
			return
		}
		n.detector.Probed(p, err == nil, now)
		n.react(now)
		// A hello tests a refusal. A leader that is replaced meanwhile may else say nothing for a second.
		if at, ok := n.detector.Unjudged(l.Run()); ok && at.After(now) {
			l.HelloBy(at)
			n.clock.nextTend = instant.Min(n.clock.nextTend, at)
			n.wakeBy(at)
		}
	})
}

// prober returns how to probe a peer. A look-up would make a paused leader seem silent,
// so the result of the last one is used, unless there is reason to doubt it. A probe
// that went to the wrong host could be refused.
func (n *Node) prober(l *link, now time.Time) probeFunc {
	t := l.lookup.target
	// An answer on the carrier says nothing of the address, but look-ups then go on.
	if t.probe != nil && l.WelcomedSince(t.since) && n.answering(l, now) && (t.repeated || !l.Carried(now)) {
		return t.probe
	}
	return n.dialer(l.Addr)
}

func (n *Node) dialer(addr string) probeFunc {
	return func(ctx context.Context) (net.Conn, error) { return n.cfg.Dial(ctx, "tcp", addr) }
}

func (n *Node) allowances(now time.Time) Allowances {
	pause, freeze := n.detector.Allowances(now)
	return Allowances{pause, freeze}
}
