package chaos

import (
	"slices"
	"time"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/client"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// A lapse is a time in which a restarted voter may vote although the gate counts on it.
type lapse struct {
	why      string
	node     *node
	from, to time.Time
}

// A stray is a time in which a server may have held a restored backup that no quorum had.
type stray struct {
	node     *node
	from, to time.Time
}

// noteRestart records what the restart has made a node forget.
func (n *nemesis) noteRestart(restarted *node, lastOn time.Time) {
	now := time.Now()
	if n.machines[restarted.Index].mode != dynatune.ModeOn {
		n.lapses = append(n.lapses, lapse{"a voter restarted without the plugin on", restarted, now, now.Add(heartbeat.MaxPromise)})
	}
	// Off UDP a voter promises up to its time-out, and holds to only MaxPromise of that.
	if from, to := now.Add(heartbeat.MaxPromise), lastOn.Add(n.shape.timeout(restarted)); from.Before(to) {
		n.lapses = append(n.lapses, lapse{"a restart cut a long promise short", restarted, from, to})
	}
}

// excuse returns why docs/limits.md lets a read be stale, or "".
func (n *nemesis) excuse(o client.Op, elections []simcluster.Election) string {
	astray := func(s stray) bool { return s.node == o.Node && !o.Ended.Before(s.from) && o.At.Before(s.to) }
	switch {
	case slices.ContainsFunc(n.strays, astray):
		return "a restore was interrupted on that server"
	case o.How != client.RaftVerify:
		return ""
	case o.Stock:
		return "the leader ran without the plugin on"
	case n.transfers.bypassed(o, elections, n.shape):
		return "a transfer's votes bypassed the promises"
	}
	for _, l := range n.lapses {
		if l.node != o.Node && !o.At.Before(l.from) && o.At.Before(l.to) {
			return l.why
		}
	}
	// A stock voter is loyal for its own time-out, which the leader cannot know.
	credit := min(n.shape.timeout(o.Node), heartbeat.MaxPromise)
	for _, each := range n.Nodes {
		m := &n.machines[each.Index]
		wasStock := !o.At.Before(m.rolledBack) && (each.Stock || o.At.Before(m.upgraded.Add(credit)))
		if wasStock && n.shape.timeout(each) < credit {
			return "a stock voter has a shorter time-out than the leader"
		}
	}
	return ""
}
