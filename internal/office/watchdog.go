package office

import (
	"cmp"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
)

const (
	// By default the main loop may hang for this many HeartbeatTimeouts, so that a slow
	// write is not taken for a hang.
	defaultHangTimeouts = 5
	// The loop is checked this often in a HeartbeatTimeout, and at least this often in the
	// limit, so that a handover comes little later than either.
	checksPerTimeout = 2
	checksPerLimit   = 10
	// A leader must be cut off at this many checks in a row, since one may follow a pause.
	cutOffChecks = 2
	// A former leader does not stand for this many HeartbeatTimeouts after its loop was last seen blocked.
	asideTimeouts = 4
	// A loop that replays the log shows no progress, so it gets further time: one limit
	// for each replayEntriesPerLimit entries, within these bounds.
	replayEntriesPerLimit = 100
	maxReplayPerEntry     = time.Second
	maxReplay             = time.Hour
	// Counting no more entries than this keeps the product from overflowing.
	maxReplayEntries = 10_000_000
)

// watchMainLoop hands over if raft's main loop hangs. Heartbeats do not pass through that loop, so
// a leader with a hung log store would otherwise keep its followers for ever (hashicorp/raft#503).
//
// That loop also checks raft's lease. A stock leader that cannot reach its
// followers falls silent even if its loop hangs, but ours would go on over UDP.
func (g *Reign) watchMainLoop() {
	o := g.office
	// Counting checks, not time, keeps a pause of the process from counting.
	var hung time.Duration
	var cutOffs int
	for {
		v := o.g.View()
		limit, check := cmp.Or(o.StallTimeout, defaultHangTimeouts*v.Timeouts.Heartbeat), v.Timeouts.Heartbeat/checksPerTimeout
		if o.Unguarded {
			limit = o.StallTimeout
		}
		if limit > 0 {
			check = min(check, limit/checksPerLimit)
		}
		before := v.Raft.Progress()
		blocked := !g.checkLoop(check) && o.g.On()
		if g.Over() {
			break
		}
		cutOff, replaceable := g.standing()
		// A loop that is busy with slow writes may pass over the idle check again and again.
		// A loop that waits for the state machine would wait no less on another leader.
		stuck := blocked && v.Raft.Progress() == before && o.Restores.Load() == 0 && !v.Raft.FSMBusy()
		cutOffs, hung = cutOffs+1, hung+check
		if !blocked || !cutOff {
			cutOffs = 0
		}
		if !stuck || !replaceable {
			hung = 0
		}
		switch {
		case cutOffs >= cutOffChecks:
			o.Log.Error("handing over leadership, since no quorum answers and raft's main loop is too busy to notice", "term", g.Number())
		case limit > 0 && hung >= limit+replayTime(before.Replaying(), limit):
			o.Log.Error("handing over leadership, since raft's main loop hangs; check the disk under the log store", "term", g.Number())
		default:
			continue
		}
		g.mu.Lock()
		g.hung = hung
		g.mu.Unlock()
		g.End(errResigned, true)
	}

	// A raft that is slow to leave office, as behind a full NotifyCh, would be as slow
	// to take it again. So the others get their turn, and raft's own timer is left.
	timeout := o.g.Conf.HeartbeatTimeout
	for !o.g.AwaitIdle(guard.Patience{Limit: time.After(timeout)}) && !o.g.Work.Stopped() {
		o.Bar(time.Now().Add(asideTimeouts * timeout))
	}
}

// standing reports whether raft would find that its lease has run out, and whether the other voters could elect a leader without this one.
func (g *Reign) standing() (cutOff, replaceable bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	heard := g.count(func(f *follower) bool { return now.Sub(f.innerHeard) < f.trust()+f.lease })
	alive := g.count(func(f *follower) bool { return now.Before(f.promised) })
	return g.begun && heard < g.needed, alive > g.needed
}

// replayTime returns the further time that the loop gets for reading entries.
func replayTime(entries uint64, limit time.Duration) time.Duration {
	return min(time.Duration(min(entries, maxReplayEntries))*min(limit/replayEntriesPerLimit, maxReplayPerEntry), maxReplay)
}

// checkLoop waits for d, and reports whether the main loop took an idle check meanwhile.
func (g *Reign) checkLoop(d time.Duration) bool {
	end, ended := time.After(d), g.Context.Done()
	if !g.office.g.AwaitIdle(guard.Patience{Limit: end, Either: ended}) {
		return false
	}
	select {
	case <-end:
	case <-ended:
	}
	return true
}
