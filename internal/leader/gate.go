package leader

import (
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
)

// The gate's times are shares of raft's lease, which the gate must not use up.
const (
	// A transfer shuts the gate for the lease over transferShutDivisor. The gate is then not
	// shut again for transferRestFactor times as long, so raft's lease survives any number
	// of transfers that fail.
	transferShutDivisor = 4
	transferRestFactor  = 2
	// Raft is about to give up on a voter that has been silent for this share of the lease.
	pressingPercent = 75
	// A refused append is only sent again, so it is refused early: the lease over
	// appendMarginDivisor before the lease ends. A refused heartbeat may cost the term,
	// so it is refused at the last moment.
	appendMarginDivisor    = 4
	heartbeatMarginDivisor = 200
	// Refusals renew raft's lease for at most this many leases after the promises ran out.
	// A leader that gets no usable promise must step down in the end.
	maxRefusalLeases = 2
)

// The gate keeps successful answers from raft unless a quorum of voters is under
// promise. The gate is told the time, and does no I/O.
//
// Raft counts any such answer for every waiting VerifyLeader, even an old one or
// a non-voter's. Stock raft is safe all the same, because its lease ends before a
// successor can win; ours can win sooner.
//
// Holding must not cost raft's own lease. Before the lease would end, the gate lets a success
// through as a refusal, which raft takes as contact and as nothing more.
type gate struct {
	raftLease time.Duration
	// guarded is set once the mode has been on in this term. It stays set, since
	// followers may still be quick to replace the leader.
	guarded   bool
	promises  lease.Lease // made on either socket
	heldUntil time.Time   // when a quorum's promises last ran out, or will
	shutUntil time.Time   // for a transfer
	voters    map[string]*contact
}

// contact is when a voter's last answer reached the gate, and when raft last got one.
type contact struct{ offered, passed time.Time }

// An answerKind says what it would cost to tell raft that a request has failed.
type answerKind uint8

const (
	appendAnswer    answerKind = iota // the append is sent again
	heartbeatAnswer                   // the term, if a VerifyLeader is waiting
	snapshotAnswer                    // too much
)

func (g *gate) setMembers(others []lease.Member, leaderVotes bool, now time.Time) {
	g.promises.SetMembers(others, leaderVotes)
	former := g.voters
	g.voters = make(map[string]*contact)
	for _, m := range others {
		if c := former[m.ID]; m.Voter && c != nil {
			g.voters[m.ID] = c
		} else if m.Voter {
			g.voters[m.ID] = &contact{passed: now}
		}
	}
}

// advance brings heldUntil up to date, and reports whether the gate is open.
func (g *gate) advance(now time.Time) (open bool) {
	if !g.guarded || g.promises.Needed() == 0 {
		g.heldUntil = now
		return true
	}
	if !g.promises.Holds(now) {
		return false
	}
	g.heldUntil = g.promises.Until()
	return !now.Before(g.shutUntil)
}

// shut closes the gate for a transfer, whose votes bypass promises. It reports false if the gate is resting.
func (g *gate) shut(now time.Time) bool {
	rested := now.Sub(g.shutUntil) > transferRestFactor*(g.raftLease/transferShutDivisor)
	if rested {
		g.shutFrom(now)
	}
	return rested
}

func (g *gate) shutFrom(now time.Time) { g.shutUntil = now.Add(g.raftLease / transferShutDivisor) }

func (g *gate) reopen(now time.Time) { g.shutUntil = instant.Min(g.shutUntil, now) }

func (g *gate) offered(id string, now time.Time) {
	if c := g.voters[id]; c != nil {
		c.offered = now
	}
}

func (g *gate) passed(id string, now time.Time) {
	if c := g.voters[id]; c != nil {
		c.passed = now
	}
}

// pressing reports whether raft is about to give up on the voter.
func (g *gate) pressing(id string, now time.Time) bool {
	c := g.voters[id]
	return c != nil && now.Sub(c.passed) > g.raftLease*pressingPercent/100
}

// refuseAt returns when a held answer must reach raft as a refusal. ok is false
// if stock raft would lose its lease too, or the gate has been shut for maxRefusalLeases.
func (g *gate) refuseAt(id string, kind answerKind, now time.Time) (at time.Time, ok bool) {
	var passed []time.Time
	for _, c := range g.voters {
		if now.Sub(c.offered) <= g.raftLease {
			passed = append(passed, c.passed)
		}
	}
	own, needed := g.voters[id], g.promises.Needed()
	if kind == snapshotAnswer || own == nil || len(passed) < needed {
		return time.Time{}, false
	}
	slices.SortFunc(passed, time.Time.Compare)
	margin := g.raftLease / appendMarginDivisor
	if kind == heartbeatAnswer {
		margin = g.raftLease / heartbeatMarginDivisor
	}
	at = instant.Max(passed[len(passed)-needed], own.passed).Add(g.raftLease - margin)
	return at, at.Sub(g.heldUntil) <= maxRefusalLeases*g.raftLease
}
