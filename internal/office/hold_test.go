package office

import (
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
)

const ms = time.Millisecond

func TestHeldAnswerIsRefusedOnlyToSaveALeaseThatStockWouldKeep(t *testing.T) {
	var (
		entries  = guard.Request{Append: appendOf(1, 0)}
		beat     = guard.Request{}
		snapshot = guard.Request{Snapshot: new(raft.InstallSnapshotRequest)}
	)
	newFollower := func() *follower {
		return &follower{contact: contact{passed: after(0)}, progress: progress{agreed: true}}
	}
	a, b, nonVoter := newFollower(), newFollower(), newFollower()
	g := &Reign{lease: 400 * ms, voters: []*follower{a, b, newFollower(), newFollower()}, needed: 2, openUntil: after(0)}
	g.fallsShort = func(_, _ uint64) bool { return false }
	want := func(what string, f *follower, r guard.Request, now, when time.Duration) { // when is 0 for never
		t.Helper()
		refuse, at := g.refuseOrWait(f, r, after(now))
		if at.IsZero() != (when == 0) || when > 0 && !at.Equal(after(when)) || refuse != (when > 0 && now >= when) {
			t.Errorf("%s: refused %v, at %v; want %v", what, refuse, at.Sub(after(0)), when)
		}
	}
	a.offered = after(10 * ms)
	want("before a quorum has answered", a, entries, 10*ms, 0)
	b.offered = after(10 * ms)
	want("an append", a, entries, 10*ms, 300*ms)
	want("an append that is due", a, entries, 300*ms, 300*ms)
	want("a heartbeat", a, beat, 300*ms, 398*ms)
	want("a heartbeat that is due", a, beat, 398*ms, 398*ms)
	want("a snapshot", a, snapshot, 10*ms, 0)
	want("a non-voter's append", nonVoter, entries, 10*ms, 0)
	a.floor = 1
	want("an append that the follower would not bear again from an entry earlier", a, entries, 10*ms, 0)
	afterFirst := &raft.AppendEntriesRequest{PrevLogEntry: 1}
	want("an empty append after the term's first entry", a, guard.Request{Append: afterFirst}, 10*ms, 0)
	want("the same in a pipeline, where raft does not step back", a, guard.Request{Append: afterFirst, Pipelined: true}, 10*ms, 300*ms)
	a.floor, g.fallsShort = 0, func(_, _ uint64) bool { return true }
	want("an append in whose place raft would send a snapshot", a, entries, 10*ms, 0)
	g.fallsShort = func(_, _ uint64) bool { return false }
	a.contact = contact{offered: after(600 * ms), passed: after(600 * ms)}
	b.contact = a.contact
	want("once the gate has been shut for too long", a, entries, 600*ms, 0)
}

func TestPipelineIsAskedForARefusalOnlyIfTheFollowerBearsItsRepeat(t *testing.T) {
	for stored, want := range map[uint64]int{7: 0, 8: 1} {
		f := &follower{contact: contact{offered: after(10 * ms), passed: after(0)}, refuse: make(chan struct{}, 1)}
		f.agreed, f.floor, f.stored.Index = true, 8, stored
		g := &Reign{lease: 400 * ms, voters: []*follower{f}, needed: 1, openUntil: after(0)}
		g.fallsShort = func(_, _ uint64) bool { return false }
		g.refuseOrWait(f, guard.Request{}, after(300*ms))
		if len(f.refuse) != want {
			t.Errorf("at entry %d, %d refusals were asked for; want %d", stored, len(f.refuse), want)
		}
	}
}
