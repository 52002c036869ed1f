package dynatune

import (
	"cmp"
	"time"

	"github.com/hashicorp/raft"
)

// raftFSMQueue is the size of raft's queue to the state machine. While that is
// full the main loop waits, and another leader would wait no less.
const raftFSMQueue = "128"

// watchMainLoop hands over if raft's main loop hangs. Heartbeats do not pass
// through that loop, so a leader with a hung log store would otherwise keep its
// followers for ever (hashicorp/raft#503).
//
// That loop also checks raft's lease. A stock leader that cannot reach its
// followers falls silent even so, but ours would go on over UDP.
func (g *reign) watchMainLoop() {
	t, r := g.t, g.watcher.raft
	// Counting checks, not time, keeps a pause of the process from counting.
	var hung time.Duration
	var cutOff int
	for {
		timeout := g.watcher.timeouts().heartbeat
		limit, check := cmp.Or(t.cfg.StallTimeout, 5*timeout), timeout/2
		if limit > 0 {
			check = min(check, limit/10)
		}
		before := progressOf(r)
		free := g.probeMainLoop(check)
		if g.ctx.Err() != nil {
			return
		}
		on := t.current().mode == ModeOn
		if cutOff++; free || !on || !g.cutOff() {
			cutOff = 0
		}
		// A loop that is busy with slow writes may pass the probe over again and again.
		if hung += check; free || !on || progressOf(r) != before || !g.replaceable() ||
			g.watcher.restoring() || r.Stats()["fsm_pending"] == raftFSMQueue {
			hung = 0
		}
		switch {
		case cutOff > 1:
			t.log.Error("handing over leadership, since no quorum answers and raft's main loop is too busy to notice", "term", g.term)
		case limit > 0 && hung >= limit+before.replayTime(limit):
			t.log.Error("handing over leadership, since raft's main loop hangs; check the disk under the log store", "term", g.term)
		default:
			continue
		}
		g.end(errResigned, true)
		return
	}
}

// progress is all that shows of the main loop's work.
type progress struct{ stored, committed, applied uint64 }

func progressOf(r *raft.Raft) progress {
	return progress{r.LastIndex(), r.CommitIndex(), r.AppliedIndex()}
}

// replayTime returns the further time that the loop gets for reading committed
// entries. It shows nothing until it has read the last, however many there are.
func (p progress) replayTime(limit time.Duration) time.Duration {
	return min(time.Duration(min(p.committed-min(p.applied, p.committed), 1e7))*min(limit/100, time.Second), time.Hour)
}

// probeMainLoop waits for d, and reports whether the loop took a request meanwhile.
func (g *reign) probeMainLoop(d time.Duration) bool {
	for mainLoop, end := g.t.inbox.mainLoop, time.After(d); ; {
		select {
		case mainLoop <- mainLoopProbe():
			mainLoop = nil
		case <-end:
			return mainLoop == nil
		case <-g.ctx.Done():
			return false
		}
	}
}

// cutOff reports whether raft would find that its lease has run out, if it looked.
func (g *reign) cutOff() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	now, heard := time.Now(), 0
	for _, f := range g.voters {
		if now.Sub(f.innerHeard) < f.trust()+f.lease {
			heard++
		}
	}
	return heard < g.lease.Needed()
}

// replaceable reports whether the other voters could elect a leader without this one.
func (g *reign) replaceable() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	now, alive := time.Now(), 0
	for _, f := range g.voters {
		if now.Before(g.lease.End(string(f.server.ID))) {
			alive++
		}
	}
	return alive > g.lease.Needed()
}
