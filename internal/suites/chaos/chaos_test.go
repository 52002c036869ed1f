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
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

var (
	schedules = flag.Uint64("schedules", 0, "how many fault schedules to run (default 12, or 4 with -race or -short)")
	first     = flag.Uint64("first", 0, "the seed of the first schedule")
)

const (
	strikes = 8
	// The first so many schedules are what CI runs. They meet all that hosts use and operators do.
	defaultRun = 12
	// So many schedules are sure to draw every kind of fault and of cluster.
	longRun = 200
)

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
	if *schedules == 0 {
		if *schedules = defaultRun; harness.Quick() {
			*schedules = 4
		}
	}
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
	var wanted []string
	if *schedules >= 10 {
		wanted = append(slices.Collect(maps.Keys(guards)), "write", "successions", leaderRead, followerRead)
	}
	if *schedules >= longRun || *first == 0 && *schedules >= defaultRun {
		wanted = append(wanted, gapFree, batching)
		for _, f := range hostFaults {
			wanted = append(wanted, f.String())
		}
	}
	if *schedules >= longRun {
		wanted = slices.AppendSeq(wanted, maps.Keys(drawShape(rand.New(rand.NewPCG(0, 0))).traits()))
		wanted = append(wanted, "handovers by Rebalance")
		for _, f := range faults {
			wanted = append(wanted, f.String())
		}
	}
	for _, what := range wanted {
		if totals.counts[what] == 0 {
			t.Errorf("the schedules never got as far as: %s", what)
		}
	}
}

func runSchedule(t *testing.T, seed uint64, totals *tally) {
	simcluster.NameSeedInPanics(seed)
	r := rand.New(rand.NewPCG(seed, 0))
	n := &nemesis{seeds: r, shape: drawShape(r), totals: totals}
	n.shape.drawRebalance(seed)
	n.shape.drawStorage(seed)
	for _, stock := range n.shape.stock {
		m := machine{mode: n.shape.mode}
		if stock {
			m.mode = dynatune.ModeOff
		}
		n.machines = append(n.machines, m)
	}
	defer func() {
		if t.Failed() {
			slices.SortStableFunc(n.schedule, func(a, b string) int { return strings.Compare(a[:9], b[:9]) })
			t.Logf("seed %d: %v\n%s", seed, n.shape, strings.Join(n.schedule, "\n"))
		}
	}()

	var lives [][]op
	inBubble(t, func(t *testing.T) {
		var c clients
		opts := n.shape.options(seed, func(starting *node, cfg *dynatune.Config) {
			cfg.Mode, cfg.Dial = n.machines[starting.Index].mode, n.lies.dial(starting)
		})
		opts.Won = c.checkLeases
		opts.Outer = func(from *node, t *dynatune.Transport) raft.Transport { return transferWitness{t, from, &n.transfers} }
		n.Cluster, n.began = simcluster.New(opts), time.Now()
		defer n.Close()
		defer n.count()
		n.Net.SetSilentEnds(n.shape.silentEnds)
		for _, each := range n.Nodes {
			n.machines[each.Index].home = each.Socket()
		}
		leader := n.Settle(2 * time.Second)
		c.start(n.Cluster)
		h, anew := c.newHistory(n.began), r.IntN(6) == 0
		if n.reseed(); n.shape.mode != dynatune.ModeOn && n.chance(0.7) {
			n.switchOn(leader)
		}
		if !anew {
			n.plan(seed, h, strikes)
		}
		n.torment()
		lives = append(lives, n.judge(t, h))
		if !anew || t.Failed() {
			return
		}

		n.makeAnew()
		// Checked before any strike, since a restart would clear what the old group left.
		if err := n.recovers(h); err != nil {
			t.Errorf("the group that was made anew is stuck: %v", err)
			return
		}
		h = c.newHistory(n.began)
		for range strikes / 2 {
			n.strike()
		}
		// Only now, since a chore waits until the group is whole, and what the old group left is soon gone.
		n.plan(seed, h, 1)
		n.strike()
		lives = append(lives, n.judge(t, h))
	})
	for _, ops := range lives {
		n.checkReads(t, ops)
	}
}

// torment makes the strikes, with two plots somewhere among them.
func (n *nemesis) torment() {
	plotsAt := n.seeds.Perm(strikes)[:2]
	for i := range strikes {
		if slices.Contains(plotsAt, i) {
			n.plot()
		}
		n.strike()
	}
}

func (n *nemesis) count() {
	n.totals.add("schedules", 1)
	n.totals.add("stock raft's own: terms that went back", n.StockTermFalls())
	for _, each := range n.Nodes {
		n.totals.add("successions", strings.Count(strings.Join(each.Log(), "\n"), "standing for election"))
		n.totals.add("handovers by Rebalance", strings.Count(strings.Join(each.Log(), "\n"), "clearly better"))
	}
	for trait, has := range n.shape.traits() {
		if has {
			n.totals.add(trait, 1)
		}
	}
}
