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
	newFollower := func() *follower { return &follower{contact: contact{passed: after(0)}} }
	a, b, nonVoter := newFollower(), newFollower(), newFollower()
	g := &Reign{trailing: 10240, lease: 400 * ms, voters: []*follower{a, b, newFollower(), newFollower()}, needed: 2, openUntil: after(0)}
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
	a.snapshot = 1
	want("the first append after a snapshot", a, entries, 10*ms, 0)
	a.snapshot, g.trailing = 0, spareTrailingLogs
	want("an append that is nearly as long as the trailing log", a, guard.Request{Append: &raft.AppendEntriesRequest{Entries: []*raft.Log{{}}}}, 10*ms, 0)
	g.trailing = 10240
	a.contact = contact{offered: after(600 * ms), passed: after(600 * ms)}
	b.contact = a.contact
	want("once the gate has been shut for too long", a, entries, 600*ms, 0)
}

// Raft answers that refusal by stepping back an entry, which a follower with a short log may have deleted.
func TestPipelineIsAskedForARefusalOnlyIfTheFollowersLogReachesBack(t *testing.T) {
	for name, tc := range map[string]struct {
		trailing, stored uint64
		want             int
	}{
		"it does":                 {spareTrailingLogs, 8, 1},
		"few entries trail":       {spareTrailingLogs - 1, 8, 0},
		"it ends at its snapshot": {spareTrailingLogs, 7, 0},
	} {
		f := &follower{contact: contact{offered: after(10 * ms), passed: after(0)}, refuse: make(chan struct{}, 1)}
		f.snapshot, f.stored.Index = 7, tc.stored
		g := &Reign{trailing: tc.trailing, lease: 400 * ms, voters: []*follower{f}, needed: 1, openUntil: after(0)}
		g.refuseOrWait(f, guard.Request{}, after(300*ms))
		if len(f.refuse) != tc.want {
			t.Errorf("%s: %d refusals were asked for; want %d", name, len(f.refuse), tc.want)
		}
	}
}
