package chaos

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/campaign"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/client"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

const strikes = 8

func TestChaos(t *testing.T) {
	totals := campaign.Run(t, 4, runSchedule)
	if totals.Schedules >= 10 {
		totals.Want(slices.Collect(maps.Keys(client.Guards))...)
		totals.Want("write", "successions", client.LeaderRead, client.FollowerRead)
	}
	if totals.CoversDefault() {
		totals.Want(gapFree, batching)
		totals.WantFaults(hostFaults...)
	}
	if totals.Long() {
		totals.Want(slices.Collect(maps.Keys(drawShape(rand.New(rand.NewPCG(0, 0))).traits()))...)
		totals.Want("handovers by Rebalance", "handovers for a stall")
		totals.WantFaults(faults...)
	}
}

func runSchedule(t *testing.T, seed uint64, totals *campaign.Tally) {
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

	var lives [][]client.Op
	campaign.InBubble(t, func(t *testing.T) {
		var c client.Clients
		opts := n.shape.options(seed, func(starting *node, cfg *dynatune.Config) {
			cfg.Mode, cfg.Dial = n.machines[starting.Index].mode, n.lies.dial(starting)
		})
		opts.Won = c.CheckLeases
		opts.Outer = func(from *node, t *dynatune.Transport) raft.Transport { return transferWitness{t, from, &n.transfers} }
		n.Cluster, n.began = simcluster.New(opts), time.Now()
		defer n.Close()
		defer n.count()
		n.Net.SetSilentEnds(n.shape.silentEnds)
		for _, each := range n.Nodes {
			n.machines[each.Index].home = each.Socket()
		}
		leader := n.Settle(2 * time.Second)
		c.Start(n.Cluster)
		h, anew := c.NewHistory(n.began), r.IntN(6) == 0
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
		h = c.NewHistory(n.began)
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
	n.totals.AddSchedule(n.shape.traits())
	n.totals.Add("stock raft's own: terms that went back", float64(n.StockTermFalls()))
	for _, each := range n.Nodes {
		log := strings.Join(each.Log(), "\n")
		n.totals.Add("successions", float64(strings.Count(log, "standing for election")))
		n.totals.Add("handovers for a stall", float64(strings.Count(log, "an entry had waited")))
		n.totals.Add("handovers by Rebalance", float64(strings.Count(log, "clearly better")))
	}
}
