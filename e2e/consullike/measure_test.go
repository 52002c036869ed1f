//go:build unix

package consullike

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

var (
	killRounds = flag.Int("kill-rounds", 0, "measure the outage of kill -9, with and without pauses before it, this many `times`")
	keyRounds  = flag.Int("key-rounds", 0, "measure the outage of kill -9, with and without -encrypt, this many `times`")
)

// A killTrial is the end of one fresh cluster's leader.
type killTrial struct {
	// outage runs from the signal until a write through a follower is acknowledged.
	outage time.Duration
	// elections counts the terms that the pauses cost.
	elections uint64
	// allowance is the follower's for pauses before the kill, and cause its reason after.
	allowance time.Duration
	cause     string
}

func killAfterPauses(t *testing.T, pauses int) killTrial {
	const length, apart, count = 200 * time.Millisecond, 2 * time.Second, 3
	c := startCluster(t, 3)
	leader, _ := c.arm()
	first := leader.status().Term
	// A cluster that is not paused waits as long, so that both are equally well tuned.
	for i := range count {
		if leader, _ := c.arm(); i < pauses {
			leader.freeze()
			time.Sleep(length)
			leader.thaw()
		} else {
			time.Sleep(length)
		}
		time.Sleep(apart)
	}
	return killLeader(t, c, first)
}

// killLeader counts elections from the term first.
func killLeader(t *testing.T, c cluster, first uint64) killTrial {
	leader, followers := c.arm()
	through := followers[0]
	through.put("before", "kept")
	before := through.status()
	time.Sleep(rand.N(100 * time.Millisecond)) // Any point between two heartbeats.
	if leader.status().State != "Leader" {
		t.Skip("not counted: the leader changed before the kill")
	}
	began := time.Now()
	leader.Kill()
	through.put("after", "v")
	outage := time.Since(began)

	after := through.status()
	if got := through.get("before", nil); got != "kept" || after.Term <= before.Term {
		t.Fatalf("read %q, and the term went from %d to %d", got, before.Term, after.Term)
	}
	return killTrial{outage, before.Term - first, before.Allowances.Pause, after.LastCause}
}

// TestKillAfterPauses measures whether what pauses teach slows the replacement of a dead
// leader. Its times depend on the machine, so it only logs them.
func TestKillAfterPauses(t *testing.T) {
	if *killRounds <= 0 {
		t.Skip("a measurement: ask for it with -kill-rounds N -v")
	}
	const pauses = 3
	outages, elections := map[int][]time.Duration{}, map[int][]uint64{}
	taught := 0
	for round := range *killRounds {
		order := []int{0, pauses}
		if round%2 == 1 {
			slices.Reverse(order)
		}
		for _, n := range order {
			t.Run(fmt.Sprintf("round %d, %d pauses", round+1, n), func(t *testing.T) {
				k := killAfterPauses(t, n)
				t.Logf("outage %v, cause %q, pause allowance %v, elections before the kill %d", k.outage.Round(100*time.Microsecond), k.cause, k.allowance, k.elections)
				outages[n], elections[n] = append(outages[n], k.outage), append(elections[n], k.elections)
				if n == 0 && k.allowance > 0 {
					taught++
				}
			})
		}
	}
	if len(outages[0]) == 0 || len(outages[pauses]) == 0 {
		t.Fatal("too few trials were counted")
	}
	plain, paused := median(outages[0]), median(outages[pauses])
	t.Logf("median outage of kill -9: %v with no pause, %v after %d pauses; ratio %.2f (target: at most 1.3)",
		plain.Round(100*time.Microsecond), paused.Round(100*time.Microsecond), pauses, float64(paused)/float64(plain))
	t.Logf("elections before the kill, by cluster: %v with pauses, %v without", elections[pauses], elections[0])
	if taught > 0 {
		t.Logf("%d of the %d clusters with no pause had learned an allowance from this machine's own stalls", taught, len(outages[0]))
	}
}

// TestKillWithAgreedKeys measures whether agreed keys slow the replacement of a dead
// leader. Its times depend on the machine, so it only logs them.
func TestKillWithAgreedKeys(t *testing.T) {
	if *keyRounds <= 0 {
		t.Skip("a measurement: ask for it with -key-rounds N -v")
	}
	const given, agreed = "with -encrypt", "without -encrypt"
	keys, outages := map[string]string{given: key, agreed: ""}, map[string][]time.Duration{}
	for round := range *keyRounds {
		order := []string{given, agreed}
		if round%2 == 1 {
			slices.Reverse(order)
		}
		for _, kind := range order {
			t.Run(fmt.Sprintf("round %d, %s", round+1, kind), func(t *testing.T) {
				c := newCluster(t, 3, keys[kind]).start()
				leader, _ := c.arm()
				k := killLeader(t, c, leader.status().Term)
				t.Logf("outage %v, cause %q", k.outage.Round(100*time.Microsecond), k.cause)
				outages[kind] = append(outages[kind], k.outage)
			})
		}
	}
	if len(outages[given]) == 0 || len(outages[agreed]) == 0 {
		t.Fatal("too few trials were counted")
	}
	with, without := median(outages[given]), median(outages[agreed])
	t.Logf("median outage of kill -9: %v %s, %v %s; ratio %.2f",
		with.Round(100*time.Microsecond), given, without.Round(100*time.Microsecond), agreed, float64(without)/float64(with))
}

func median(values []time.Duration) time.Duration {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}
