package office

import (
	"cmp"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// While the gate is shut, a success is held in the hope that it opens. Holding must not cost raft's own lease. So
// before that would end, the success goes to raft as a refusal, which raft takes as contact and as nothing more.

// These times are shares of raft's lease.
const (
	// Raft is about to give up on a voter that has been silent for this share of the lease.
	pressingPercent = 75
	// A refused append is only sent again, so it is refused early: the lease over appendMarginDivisor before
	// the lease ends. A refused heartbeat costs the term if a VerifyLeader waits, so it is refused at the last moment.
	appendMarginDivisor    = 4
	heartbeatMarginDivisor = 200
	// Refusals renew raft's lease for at most this many leases after the promises ran out.
	// A leader that gets no usable promise must step down in the end.
	maxRefusalLeases = 2
)

// contact is when a voter's last answer reached the gate, and when raft last got one.
type contact struct{ offered, passed time.Time }

// Hold implements [guard.Steward].
func (g *Reign) Hold(r guard.Request, success bool, abort <-chan struct{}) (refuse bool, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	now, f := time.Now(), g.followers[r.Peer]
	if f == nil { // raft has just removed it
		f = new(follower)
	}
	f.offered = now
	g.offers.Broadcast() // with this answer, those held before it may make a quorum
	for limit := now.Add(guard.MaxHoldTimeouts * g.office.g.View().Timeouts.Heartbeat); now.Before(limit); now = time.Now() {
		gate := g.Gate()
		if gate.Open {
			g.openUntil = instant.Max(gate.Until, now)
		}
		var next time.Time
		held := success && !gate.Open && !g.Over()
		if held {
			refuse, next = g.refuseOrWait(f, r, now)
		}
		if refuse || !held {
			f.passed = now
			return refuse, nil
		}
		offers := g.offers.Wait()
		g.mu.Unlock()
		select {
		case <-gate.News:
		case <-offers:
		case <-wake.At(gate.Until):
		case <-wake.At(instant.Min(cmp.Or(next, limit), limit)):
		case <-abort:
			limit = now
		}
		g.mu.Lock()
	}
	return false, guard.ErrNoQuorum
}

// refuseOrWait reports whether a held answer must become a refusal now, or else when to ask again.
func (g *Reign) refuseOrWait(f *follower, r guard.Request, now time.Time) (refuse bool, again time.Time) {
	if r.Snapshot != nil || r.Append != nil && !g.mayResend(f, resentAfter(r)) {
		return false, time.Time{}
	}
	at := g.refuseAt(f, appendMarginDivisor, now)
	if r.Append == nil && !now.Before(at) {
		if !at.IsZero() && g.endPipeline(f) { // that renews raft's lease too, and cannot cost the term
			f.passed = now
		}
		at = g.refuseAt(f, heartbeatMarginDivisor, now)
	}
	return !at.IsZero() && !now.Before(at), at
}

// resentAfter returns the index after which raft sends entries again once an append is refused. It steps back only for a single one.
func resentAfter(r guard.Request) uint64 {
	if r.Pipelined {
		return r.Append.PrevLogEntry
	}
	return max(r.Append.PrevLogEntry, 1) - 1
}

// refuseAt returns when raft's lease will have only its share of one in divisor left, unless it hears of f.
// It returns zero if stock raft would lose its lease too, or the gate has been shut for maxRefusalLeases.
func (g *Reign) refuseAt(f *follower, divisor time.Duration, now time.Time) time.Time {
	var passed []time.Time
	for _, v := range g.voters {
		if now.Sub(v.offered) <= g.lease {
			passed = append(passed, v.passed)
		}
	}
	if !slices.Contains(g.voters, f) || g.needed == 0 || len(passed) < g.needed {
		return time.Time{}
	}
	slices.SortFunc(passed, time.Time.Compare)
	at := instant.Max(passed[len(passed)-g.needed], f.passed).Add(g.lease - g.lease/divisor)
	if at.Sub(g.openUntil) > maxRefusalLeases*g.lease {
		return time.Time{}
	}
	return at
}

// mayResend reports whether raft may be made to read a follower's entries after an index again, and send them.
func (g *Reign) mayResend(f *follower, index uint64) bool {
	return f.bears(index) && !g.fallsShort(index, f.last)
}

// endPipeline has the follower's pipeline give raft a refusal, after which raft repeats what is in it. It reports whether that was done.
func (g *Reign) endPipeline(f *follower) bool {
	if !g.mayResend(f, f.stored.Index) {
		return false
	}
	select {
	case f.refuse <- struct{}{}:
		return true
	default:
		return false
	}
}

// Refusals implements [guard.Steward].
func (g *Reign) Refusals(id raft.ServerID) <-chan struct{} {
	g.mu.Lock()
	defer g.mu.Unlock()
	if f := g.followers[id]; f != nil {
		return f.refuse
	}
	return nil
}
