//go:build linux

package kernel

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

var (
	mixLength = flag.Duration("mix", 10*time.Minute, "how long the random mix of faults lasts")
	mixSeed   = flag.Uint64("seed", 0, "the `seed` of the random mix; 0 picks one")
)

const (
	// stepEvery paces the mix, so that both systems get the same faults unless one falls far behind.
	stepEvery = 8 * time.Second
	// noticeable is the shortest gap between two commits that the mix counts as an outage.
	noticeable = 100 * time.Millisecond
)

type namedFault struct {
	name string
	fault
}

func none(*cluster, *host) (heal func()) { return func() {} }

// Each step of the mix has one of the conditions, and then one of the blows on top.
var (
	conditions = []namedFault{
		{"a clean network", none}, {"a clean network", none}, {"loss", everywhere(loseAFifth)},
		{"blocked UDP", everywhere(dropUDP)}, {"rejected connections", everywhere(rejectConnections)}, {"a full link", fillLink},
	}
	blows = []namedFault{
		{"loses power", losePower}, {"moves", move}, {"crashes", crash}, {"pauses", pause},
		{"cannot receive", deafen}, {"cannot send", mute}, {"is cut off", isolate},
	}
)

type mixResult struct {
	steps, writes, reads int
	// down is the sum of the noticeable gaps.
	down, longest time.Duration
}

// step harms the leader in two steps out of three. It draws the same numbers whatever the cluster does.
func step(c *cluster, clients *clients, random *rand.Rand) {
	condition, blow := conditions[random.IntN(len(conditions))], blows[random.IntN(len(blows))]
	length := 100*time.Millisecond + time.Duration(random.Int64N(int64(faultLength)))
	leader := c.settle()
	target, role := leader, "the leader"
	if follower := c.without(leader)[random.IntN(clusterSize-1)]; random.IntN(3) == 0 {
		target, role = follower, "a follower"
	}
	began := clients.now()
	c.t.Logf("%s: with %s, %s (%s) %s for %v", time.Now().Format("15:04:05.000"), condition.name, role, target.name, blow.name, length.Round(time.Millisecond))
	endCondition := condition.fault(c, leader)
	time.Sleep(time.Second)
	heal := blow.fault(c, target)
	time.Sleep(length)
	heal()
	endCondition()
	c.t.Logf("%v without a commit", slices.Max(clients.gapsSince(began)).Round(time.Millisecond))
}

func mix(t *testing.T, s system, seed uint64) (r mixResult) {
	c := startCluster(t, s, false)
	clients, random := startClients(c, linearizableReads), rand.New(rand.NewPCG(seed, 0))
	began := clients.now()
	for clients.now()-began < *mixLength {
		step(c, clients, random)
		r.steps++
		time.Sleep(began + time.Duration(r.steps)*stepEvery - clients.now())
	}
	for _, gap := range clients.gapsSince(began) {
		if r.longest = max(r.longest, gap); gap >= noticeable {
			r.down += gap
		}
	}
	r.writes, r.reads = clients.wantLinearizable()
	return r
}

func TestRandomMixOfFaultsStaysLinearizable(t *testing.T) {
	needSandbox(t)
	seed := *mixSeed
	if seed == 0 {
		seed = rand.Uint64N(1e6) + 1
	}
	t.Logf("-seed %d draws these faults again", seed)
	all := sideBySide(t, func(t *testing.T, s system) mixResult { return mix(t, s, seed) })
	fmt.Print("\n| System | Steps | Time without a commit | Longest outage | Writes acknowledged | Reads answered |\n| --- | ---: | ---: | ---: | ---: | ---: |\n")
	for _, s := range []system{plugin, stock} {
		if r, ok := all[s]; ok {
			fmt.Printf("| %s | %d | %.1f s | %.1f s | %d | %d |\n", s, r.steps, r.down.Seconds(), r.longest.Seconds(), r.writes, r.reads)
		}
	}
	fmt.Println()
}
