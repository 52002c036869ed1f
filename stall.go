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
func (g *reign) watchMainLoop() {
	t, r := g.t, g.watcher.raft
	// Raft turns this away for its version before it logs or counts anything.
	probe := &raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: -1}}
	const checks = 10
	var mainLoop chan<- raft.RPC // nil once the loop has taken this check's probe
	for missed := 0; missed < checks; {
		limit := cmp.Or(t.cfg.StallTimeout, 5*g.watcher.timeouts().heartbeat)
		// Counting checks, not time, keeps a pause of the process from counting.
		tick := time.After(limit / checks)
		for mainLoop = t.inbox.mainLoop; tick != nil; {
			select {
			case mainLoop <- raft.RPC{Command: probe, RespChan: make(chan raft.RPCResponse, 1)}:
				mainLoop = nil
			case <-tick:
				tick = nil
			case <-g.ctx.Done():
				return
			}
		}
		missed++
		if mainLoop == nil || !g.replaceable() || g.watcher.restoring() || r.Stats()["fsm_pending"] == raftFSMQueue {
			missed = 0
		}
	}
	t.log.Error("handing over leadership, since raft's main loop hangs; check the disk under the log store", "term", g.term)
	g.end(errResigned, true)
}

// replaceable reports whether the plugin is on and the other voters could elect
// a leader without this one.
func (g *reign) replaceable() bool {
	on := g.t.current().mode == ModeOn
	g.mu.Lock()
	defer g.mu.Unlock()
	now, alive := time.Now(), 0
	for _, f := range g.voters {
		if now.Before(f.promised) {
			alive++
		}
	}
	return on && alive > g.needed
}
