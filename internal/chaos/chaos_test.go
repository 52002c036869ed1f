package chaos

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/simcluster"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

var (
	schedules = flag.Uint64("schedules", 12, "how many fault schedules to run")
	first     = flag.Uint64("first", 0, "the seed of the first schedule")
)

const strikes = 12

// tally adds up what the schedules did, to show that they did something.
type tally struct {
	mu     sync.Mutex
	counts map[string]int
}

func (t *tally) add(what string, n int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.counts[what] += n
}

func TestChaos(t *testing.T) {
	// Each of raft's connections allocates half a megabyte.
	defer debug.SetGCPercent(debug.SetGCPercent(800))
	totals := &tally{counts: make(map[string]int)}
	t.Run("seed", func(t *testing.T) {
		for seed := *first; seed < *first+*schedules; seed++ {
			t.Run(fmt.Sprint(seed), func(t *testing.T) {
				t.Parallel()
				runSchedule(t, seed, totals)
			})
		}
	})
	for _, what := range slices.Sorted(maps.Keys(totals.counts)) {
		t.Logf("%8d %s", totals.counts[what], what)
	}
	for _, what := range append(slices.Collect(maps.Keys(guards)), "write", "successions") {
		if *schedules >= 10 && totals.counts[what] == 0 {
			t.Errorf("the schedules never got as far as: %s", what)
		}
	}
}

func drawCluster(r *rand.Rand, seed uint64) (simcluster.Options, string) {
	size := 3 + r.IntN(5)
	opts := simcluster.Options{Seed: seed, NonVoters: min(r.IntN(3), size-3), RTT: oneOf(r, ms, ms, 20*ms, 100*ms)}
	opts.Voters = size - opts.NonVoters
	stockShare, rule := oneOf(r, 0, 0, 0.2, 0.5), oneOf(r, "default", "default", "jitter only")
	var stock []int
	for i := range size {
		if r.Float64() < stockShare {
			stock = append(stock, i)
		}
	}
	opts.Prepare = func(n *node) { n.Stock = slices.Contains(stock, n.Index) }
	opts.Raft = func(_ *node, conf *raft.Config) { conf.TrailingLogs = 5 }
	if rule == "jitter only" {
		opts.Plugin = func(_ *node, cfg *dynatune.Config) { cfg.Tuning = tuning.JitterOnly() }
	}
	return opts, fmt.Sprintf("%d voters, %d non-voters, RTT %v, %s rule, stock nodes %v", opts.Voters, opts.NonVoters, opts.RTT, rule, stock)
}

func runSchedule(t *testing.T, seed uint64, totals *tally) {
	r := rand.New(rand.NewPCG(seed, 0))
	opts, shape := drawCluster(r, seed)
	n := &nemesis{rand: r, rtt: opts.RTT}
	defer func() {
		if t.Failed() {
			t.Logf("seed %d: %s\n%s", seed, shape, strings.Join(n.schedule, "\n"))
		}
	}()

	var ops []op
	inBubble(t, func(t *testing.T) {
		n.Cluster, n.began = simcluster.New(opts), time.Now()
		defer n.Close()
		n.Settle(2 * time.Second)
		var h history
		h.startClients(n.Cluster)
		for range strikes {
			n.strike()
		}
		n.repair()
		if err := recovers(n, &h, totals); err != nil {
			t.Error(err)
		}
		for _, violation := range n.Violations() {
			t.Error(violation)
		}
		ops = h.finish(n.Cluster)
		n.count(totals)
	})

	for _, o := range ops {
		totals.add(o.how, 1)
	}
	if linearizable(ops) {
		return
	}
	if ops = slices.DeleteFunc(ops, func(o op) bool { return o.stock }); linearizable(ops) {
		totals.add("stock raft's own: schedules with a stale VerifyLeader", 1)
		return
	}
	bad := firstBadRead(ops)
	t.Errorf("not linearizable: %s on %s read %q at %.3fs", bad.how, bad.node, bad.value, bad.at.Sub(n.began).Seconds())
}

// recovers checks that writes resume, and that all members reach one state.
func recovers(n *nemesis, h *history, totals *tally) error {
	// Raft backs off for up to 10 s, beside the transport's time-out of 10 s.
	const limit = 45 * time.Second
	err := converges(n, h, limit)
	if leader := n.Leader(); err != nil && leader != nil && leader.Stock {
		totals.add("stock raft's own: schedules with a wedged pipeline", 1)
		leader.Unwedge()
		err = converges(n, h, limit)
	}
	return err
}

func converges(n *nemesis, h *history, limit time.Duration) error {
	problem := "no write committed"
	for deadline := time.Now().Add(limit); time.Now().Before(deadline); time.Sleep(200 * ms) {
		n.restart() // a leader that has removed itself shuts down
		leader := n.Leader()
		if leader == nil || leader.Write("probe", time.Now().String(), time.Second) != nil {
			continue
		}
		h.stopped.Store(true)
		time.Sleep(400 * ms)
		want := leader.FSM().History()
		behind := slices.IndexFunc(n.Nodes, func(member *node) bool {
			return suffrage(leader, member) != absent && !maps.Equal(member.FSM().History(), want)
		})
		if behind < 0 {
			return nil
		}
		problem = fmt.Sprintf("the state of %s differs from that of the leader %s", n.Nodes[behind].ID, leader.ID)
	}
	for _, each := range n.Nodes {
		n.note("%s: %v", each.ID, each.Raft().Stats())
	}
	return fmt.Errorf("%v after healing, %s", limit, problem)
}

func (n *nemesis) count(totals *tally) {
	totals.add("schedules", 1)
	totals.add("elections", len(n.Elections()))
	totals.add("stock raft's own: terms that went back", n.StockTermFalls())
	for _, each := range n.Nodes {
		totals.add("successions", strings.Count(strings.Join(each.Log(), "\n"), "standing for election"))
	}
	for _, e := range n.Elections() {
		n.schedule = append(n.schedule, fmt.Sprintf("%8.3fs     %s wins term %d", e.At.Sub(n.began).Seconds(), e.Node.ID, e.Term))
	}
	slices.SortStableFunc(n.schedule, func(a, b string) int { return strings.Compare(a[:9], b[:9]) })
}
