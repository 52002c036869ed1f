package chaos

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// A lapse is a time in which a restarted voter may vote although the gate counts on it.
type lapse struct {
	why      string
	node     *node
	from, to time.Time
}

type transfer struct {
	at     time.Time
	term   uint64
	target raft.ServerID
}

// transfers records those that the operator asks for, and those that Rebalance begins.
type transfers struct {
	mu   sync.Mutex
	list []transfer
}

func (ts *transfers) add(term uint64, target raft.ServerID) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.list = append(ts.list, transfer{time.Now(), term, target})
}

func (ts *transfers) forget() {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.list = nil
}

func (ts *transfers) bypassed(o op, elections []simcluster.Election) bool {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	return slices.ContainsFunc(ts.list, func(t transfer) bool { return t.bypassed(o, elections) })
}

// A transferWitness stands between raft and the plugin, and records each transfer that Rebalance has begun.
type transferWitness struct {
	*dynatune.Transport
	node *node
	seen *transfers
}

func (w transferWitness) TimeoutNow(id raft.ServerID, target raft.ServerAddress, req *raft.TimeoutNowRequest, resp *raft.TimeoutNowResponse) error {
	for _, line := range slices.Backward(w.node.Log()) {
		if strings.Contains(line, "handing over leadership") {
			if strings.Contains(line, "clearly better") && slices.Contains(strings.Fields(line), "to="+string(id)) {
				w.seen.add(w.node.Raft().CurrentTerm(), id)
			}
			break
		}
	}
	return w.Transport.TimeoutNow(id, target, req, resp)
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

// excuse returns why docs/guarantees.md lets a read be stale, or "". Only raft's
// VerifyLeader ever has an excuse.
func (n *nemesis) excuse(o op, elections []simcluster.Election) string {
	switch {
	case o.how != raftVerify:
		return ""
	case o.stock:
		return "the leader ran without the plugin on"
	case n.transfers.bypassed(o, elections):
		return "a transfer's votes bypassed the promises"
	}
	for _, l := range n.lapses {
		if l.node != o.node && !o.at.Before(l.from) && o.at.Before(l.to) {
			return l.why
		}
	}
	// A stock voter is loyal for its own time-out, which the leader cannot know.
	credit := min(n.shape.timeout(o.node), heartbeat.MaxPromise)
	for _, each := range n.Nodes {
		m := &n.machines[each.Index]
		wasStock := !o.at.Before(m.rolledBack) && (each.Stock || o.at.Before(m.upgraded.Add(credit)))
		if wasStock && n.shape.timeout(each) < credit {
			return "a stock voter has a shorter time-out than the leader"
		}
	}
	return ""
}

// bypassed reports whether the transfer was the reader's own, or deposed it by
// arriving late.
func (t transfer) bypassed(o op, elections []simcluster.Election) bool {
	i := slices.IndexFunc(elections, func(e simcluster.Election) bool { return e.Node.ID == t.target && !e.At.Before(t.at) })
	return !t.at.After(o.at) && (t.term == o.term || i >= 0 && elections[i].Term > o.term && !elections[i].At.After(o.at))
}
