package chaos

import (
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/client"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// A transfer is one TimeoutNow of a leader's raft.
type transfer struct {
	from   *node
	term   uint64
	target raft.ServerID
	sent   time.Time
	failed time.Time // when the call returned an error, if it did
}

type transfers struct {
	mu   sync.Mutex
	list []*transfer
}

func (ts *transfers) begin(from *node, term uint64, target raft.ServerID) *transfer {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	t := &transfer{from: from, term: term, target: target, sent: time.Now()}
	ts.list = append(ts.list, t)
	return t
}

func (ts *transfers) fail(t *transfer) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	t.failed = time.Now()
}

func (ts *transfers) forget() {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.list = nil
}

// bypassed reports whether a read lies in the window that docs/limits.md leaves to a transfer:
// its target has won, promises to the reader may still stand, and the gate need not be shut.
func (ts *transfers) bypassed(o client.Op, elections []simcluster.Election, s shape) bool {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	lease, longestPromise := s.timeout(o.Node)/2, max(s.longestTimeout(), heartbeat.MaxPromise)
	for i, t := range ts.list {
		won, ok := t.outcome(elections)
		deposed := ok && won.Term > o.Term && !won.At.After(o.At)
		if deposed && o.At.Sub(won.At) < longestPromise && !t.shutsOut(o, ts.list[:i], lease) {
			return true
		}
	}
	return false
}

// outcome returns the first election that the target won after the transfer.
func (t *transfer) outcome(elections []simcluster.Election) (simcluster.Election, bool) {
	for _, e := range elections {
		if e.Node.ID == t.target && !e.At.Before(t.sent) {
			return e, true
		}
	}
	return simcluster.Election{}, false
}

// shutsOut reports whether the read ended while this transfer had to keep the reader's gate shut.
func (t *transfer) shutsOut(o client.Op, earlier []*transfer, lease time.Duration) bool {
	own := t.from == o.Node && t.term == o.Term
	retry := slices.ContainsFunc(earlier, func(e *transfer) bool {
		return e.from == t.from && e.term == t.term && t.sent.Sub(e.sent) < lease/2
	})
	reopened := !t.failed.IsZero() && !t.failed.After(o.Ended)
	return own && !retry && !reopened && o.Ended.Sub(t.sent) < lease/4
}

// A transferWitness stands between raft and the plugin, and records each transfer.
type transferWitness struct {
	*dynatune.Transport
	node *node
	seen *transfers
}

func (w transferWitness) TimeoutNow(id raft.ServerID, target raft.ServerAddress, req *raft.TimeoutNowRequest, resp *raft.TimeoutNowResponse) error {
	t := w.seen.begin(w.node, w.node.Raft().CurrentTerm(), id)
	err := w.Transport.TimeoutNow(id, target, req, resp)
	if err != nil {
		w.seen.fail(t)
	}
	return err
}

func TestTransferExcusesOnlyItsOwnWindow(t *testing.T) {
	reader, target, other := &node{ID: "reader"}, &node{ID: "target"}, &node{ID: "other"}
	at := func(d time.Duration) time.Time { return time.Unix(100, 0).Add(d) }
	sent := func(d time.Duration) *transfer {
		return &transfer{from: reader, term: 2, target: target.ID, sent: at(d)}
	}
	failed, refused, foreign := sent(0), sent(-100*ms), sent(0)
	failed.failed, refused.target, foreign.from = at(5*ms), other.ID, other
	for _, c := range []struct {
		name   string
		list   []*transfer
		winner *node
		read   time.Duration
		want   bool
	}{
		{"while the gate is shut", []*transfer{sent(0)}, target, 100 * ms, false},
		{"once it has reopened", []*transfer{sent(0)}, target, 130 * ms, true},
		{"after the longest promise", []*transfer{sent(0)}, target, 3 * time.Second, false},
		{"after another server has won", []*transfer{sent(0)}, other, 130 * ms, false},
		{"after an error", []*transfer{failed}, target, 100 * ms, true},
		{"before the target has won", []*transfer{failed}, target, 7 * ms, false},
		{"during a retry", []*transfer{refused, sent(0)}, target, 20 * ms, true},
		{"after another leader's transfer", []*transfer{foreign}, target, 20 * ms, true},
	} {
		ts, o := transfers{list: c.list}, client.Op{Node: reader, Term: 2, At: at(c.read), Ended: at(c.read + ms)}
		elections := []simcluster.Election{{At: at(10 * ms), Node: c.winner, Term: 3}}
		if got := ts.bypassed(o, elections, shape{multipliers: []int{1}}); got != c.want {
			t.Errorf("a read %s is excused: %t, want %t", c.name, got, c.want)
		}
	}
}
