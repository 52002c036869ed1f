package leader

import (
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/ledger"
)

// The gate keeps successful answers from raft unless a quorum of voters is under
// promise. It is told the time, and does no I/O.
//
// Raft counts any such answer for every waiting VerifyLeader, even an old one or
// a non-voter's. Stock raft gets away with that because its lease ends before a
// successor can win; ours can win sooner.
//
// Holding must not cost raft's own lease. Before it would, the gate lets a success
// through as a refusal, which raft takes as contact and as nothing more.
type gate struct {
	raftLease time.Duration
	// guarded is set once the mode has been on in this term. It stays set, since
	// followers may still be quick to replace the leader.
	guarded   bool
	promises  ledger.Lease // made on either socket
	heldUntil time.Time    // when a quorum's promises last ran out, or will
	shutUntil time.Time    // for a transfer
	voters    map[string]*contact
}

// contact is when a voter's last answer reached the gate, and when raft last got one.
type contact struct{ offered, passed time.Time }

// An answerKind says what it would cost to tell raft that a request has failed.
type answerKind uint8

const (
	appendAnswer    answerKind = iota // it is sent again
	heartbeatAnswer                   // the term, if a VerifyLeader is waiting
	snapshotAnswer                    // too much
)

func (g *gate) setMembers(others []ledger.Member, leaderVotes bool, now time.Time) {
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

// shut closes the gate for a transfer, whose votes bypass promises. The time is
// short enough that raft's lease survives transfers that fail, however many.
func (g *gate) shut(now time.Time) {
	if length := g.raftLease / 4; now.Sub(g.shutUntil) > 2*length {
		g.shutUntil = now.Add(length)
	}
}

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
	return c != nil && now.Sub(c.passed) > g.raftLease*3/4
}

// refuseAt returns when a held answer must reach raft as a refusal. That is never
// if stock raft would lose its lease too, or the gate has been shut for two leases.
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
	margin := g.raftLease / 4
	if kind == heartbeatAnswer {
		margin = g.raftLease / 200
	}
	at = instant.Max(passed[len(passed)-needed], own.passed).Add(g.raftLease - margin)
	return at, at.Sub(g.heldUntil) <= 2*g.raftLease
}
