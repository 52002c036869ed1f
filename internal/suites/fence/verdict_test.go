package fence

import (
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/client"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/register"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// judge checks raft's safety, the contract and the leases. It returns the ops that must be linearizable.
func (s *schedule) judge(t *testing.T, h *client.History) []client.Op {
	h.Stopped.Store(true)
	s.mood.set(nil)
	s.recant()
	s.repair()
	if _, ok := s.AwaitWrite(10 * time.Second); !ok { // the layer may keep a false belief for as long as it runs
		s.mood.count("schedules that end with a restart of all servers", 1)
		for _, n := range s.Nodes {
			s.bounce(n)
		}
	}
	// Only a leader that has applied the whole log shows which of the failed writes took effect.
	if _, ok := s.AwaitWrite(time.Minute); !ok {
		t.Error("no write commits, a minute after the last fault and the last wrong advice")
		return nil
	}
	ops, violations := h.Finish(s.Cluster)
	for _, violation := range slices.Concat(s.Violations(), violations) {
		t.Error(violation)
	}
	for _, e := range s.Elections() {
		s.noteAt(e.At, "    %s wins term %d", e.Node.ID, e.Term)
		s.countIfMisled(elections, e.At)
	}
	ops = slices.DeleteFunc(ops, func(o client.Op) bool { return o.How == client.RaftVerify && (o.Stock || s.transfers.bypassed(o)) })
	for _, o := range ops {
		if o.Done != register.Never {
			s.countIfMisled(o.How, o.At)
		}
	}
	return ops
}

func (s *schedule) countIfMisled(what string, at time.Time) {
	if slices.ContainsFunc(s.misled, func(p period) bool { return at.After(p.from) && at.Before(p.to) }) {
		s.succeeded[what]++
	}
}

// checkReads reports each guard that let a stale read through. A follower may show a write that the leader has
// yet to apply. Only ReadBarrier makes the leader wait for that, so the other guards are checked apart from it.
func checkReads(t *testing.T, ops []client.Op, began time.Time) {
	isBarrier := func(o client.Op) bool { return o.How == client.LeaderRead || o.How == client.FollowerRead }
	isGuard := func(o client.Op) bool { return client.Guards[o.How] != nil }
	for _, apart := range []func(client.Op) bool{isBarrier, isGuard} {
		for together := slices.DeleteFunc(slices.Clone(ops), apart); !register.Linearizable(t, client.Calls(together)); {
			bad := together[register.FirstBadRead(t, client.Calls(together))]
			t.Errorf("not linearizable: %s on %s read %q at %.3fs", bad.How, bad.Node.ID, bad.Value, bad.At.Sub(began).Seconds())
			together = slices.DeleteFunc(together, func(o client.Op) bool { return o.How == bad.How })
		}
	}
}

// transfers records when a TimeoutNow left, and for which address. Any goroutine may use it.
type transfers struct {
	mu   sync.Mutex
	sent map[raft.ServerAddress][]time.Time
	won  []simcluster.Election // by their receivers
}

func (ts *transfers) record(attempt func(raft.Server) error) func(raft.Server) error {
	return func(at raft.Server) error {
		ts.mu.Lock()
		ts.sent[at.Address] = append(ts.sent[at.Address], time.Now())
		ts.mu.Unlock()
		return attempt(at)
	}
}

// noteWinner is called at each election, since the winner's address may change later.
func (ts *transfers) noteWinner(e simcluster.Election) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if slices.ContainsFunc(ts.sent[e.Node.Addr], func(sent time.Time) bool { return e.At.Sub(sent) < simcluster.IOTimeout }) {
		ts.won = append(ts.won, e)
	}
}

// bypassed reports whether a read lies in the window that docs/limits.md leaves to raft's own
// VerifyLeader: a transfer has made a later leader, and promises to the reader may still stand.
func (ts *transfers) bypassed(o client.Op) bool {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	return slices.ContainsFunc(ts.won, func(e simcluster.Election) bool {
		return e.Term > o.Term && !e.At.After(o.At) && o.At.Sub(e.At) < heartbeat.MaxPromise
	})
}
