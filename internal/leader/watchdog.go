package leader

import (
	"cmp"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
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
	// A loop that replays the log shows no progress, so it gets further time: one limit
	// for each replayEntriesPerLimit entries, within these bounds.
	replayEntriesPerLimit = 100
	maxReplayPerEntry     = time.Second
	maxReplay             = time.Hour
	// Counting no more entries than this keeps the product from overflowing.
	maxReplayEntries = 10_000_000
)

// A Watchdog hands over if raft's main loop hangs. Heartbeats do not pass through
// that loop, so a leader with a hung log store would otherwise keep its followers
// for ever (hashicorp/raft#503).
//
// That loop also checks raft's lease. A stock leader that cannot reach its
// followers falls silent even if its loop hangs, but ours would go on over UDP.
type Watchdog struct {
	// Limit is how long the loop may hang: 0 for the default, negative for ever.
	Limit time.Duration
	Raft  *raftfacts.Raft
	Loop  *raftfacts.MainLoop
	// Restoring reports whether the host keeps the loop busy on purpose.
	Restoring func() bool
	Log       hclog.Logger
}

// Watch runs until the reign ends.
func (w Watchdog) Watch(g *Reign) {
	// Counting checks, not time, keeps a pause of the process from counting.
	var hung time.Duration
	var cutOffs int
	for {
		timeout := g.cfg.Timeouts().Heartbeat
		limit, check := cmp.Or(w.Limit, defaultHangTimeouts*timeout), timeout/checksPerTimeout
		if limit > 0 {
			check = min(check, limit/checksPerLimit)
		}
		before := w.Raft.Progress()
		free := w.checkLoop(check, g.ctx.Done())
		if g.Over() {
			return
		}
		blocked := !free && g.cfg.On()
		s := g.standing()
		if cutOffs++; !blocked || !s.cutOff {
			cutOffs = 0
		}
		// A loop that is busy with slow writes may pass over the idle check again and again.
		// A loop that waits for the state machine would wait no less on another leader.
		if hung += check; !blocked || w.Raft.Progress() != before || !s.replaceable || w.Restoring() || w.Raft.FSMBusy() {
			hung = 0
		}
		switch {
		case cutOffs >= cutOffChecks:
			w.Log.Error("handing over leadership, since no quorum answers and raft's main loop is too busy to notice", "term", g.Term())
		case limit > 0 && hung >= limit+replayTime(before.Replaying(), limit):
			w.Log.Error("handing over leadership, since raft's main loop hangs; check the disk under the log store", "term", g.Term())
		default:
			continue
		}
		g.resign(hung)
		return
	}
}

// replayTime returns the further time that the loop gets for reading entries.
func replayTime(entries uint64, limit time.Duration) time.Duration {
	return min(time.Duration(min(entries, maxReplayEntries))*min(limit/replayEntriesPerLimit, maxReplayPerEntry), maxReplay)
}

// checkLoop waits for d, and reports whether the main loop took an idle check meanwhile.
func (w Watchdog) checkLoop(d time.Duration, ended <-chan struct{}) bool {
	end := time.After(d)
	if !w.Loop.AwaitIdle(raftfacts.Patience{Limit: end, Either: ended}) {
		return false
	}
	select {
	case <-end:
	case <-ended:
	}
	return true
}
