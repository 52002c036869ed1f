package paxos_test

import (
	"context"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// failover holds times from the leader's freeze. Detection and outage are the
// paper's: to the first suspicion, and to the end of the Prepare round.
type failover struct{ detection, outage, write time.Duration }

func meanFailover(t *testing.T, rule tuning.Config, trials int) (mean failover) {
	for seed := range uint64(trials) {
		simulate(t, 5, seed, rule, 100*ms, func(c *cluster) {
			random := rand.New(rand.NewPCG(seed, 0))
			leader := c.settle()
			time.Sleep(time.Duration(random.Int64N(int64(time.Second))))
			began := time.Now()
			c.hosts[leader].Pause()
			c.put((leader+1+random.IntN(4))%5, "key", "value", 5*time.Second)
			c.wantViewChanges(1)
			_, suspected, elected := c.events()
			n := time.Duration(trials)
			mean.detection += suspected[0].Sub(began) / n
			mean.outage += elected[0].Sub(began) / n
			mean.write += time.Since(began) / n
		})
	}
	return mean
}

func TestFailoverAgainstFixedBaseline(t *testing.T) {
	trials := scaled(100)
	fixed, tuned := meanFailover(t, tuning.Fixed(), trials), meanFailover(t, tuning.Config{}, trials)
	compare := func(what string, fixed, tuned time.Duration) float64 {
		fall := 100 * (1 - float64(tuned)/float64(fixed))
		t.Logf("%s: fixed %v, tuned %v, down %.1f%%", what, fixed.Round(ms), tuned.Round(ms), fall)
		return fall
	}
	if compare("detection", fixed.detection, tuned.detection) < 85 {
		t.Error("detection must fall by 85%")
	}
	if compare("outage", fixed.outage, tuned.outage) < 77 {
		t.Error("the outage must fall by 77%")
	}
	compare("write through a follower", fixed.write, tuned.write)
	// A slow baseline would flatter the figures: it is Et and one round trip.
	if fixed.outage > 1120*ms {
		t.Errorf("the baseline's outage is %v, want about 1.1 s", fixed.outage)
	}
}

// viewChanges holds each link for a step while a client writes through a follower.
func viewChanges(t *testing.T, step time.Duration, links []simnet.Link) (views int) {
	simulate(t, 5, 1, tuning.Config{}, 2*links[0].Delay, func(c *cluster) {
		follower := c.replica((c.settle() + 1) % 5)
		for _, link := range links {
			c.net.SetLinks(link)
			ctx, cancel := context.WithTimeout(c.t.Context(), step)
			writes := 0
			for ; follower.Put(ctx, "key", "value") == nil; writes++ {
				select {
				case <-ctx.Done():
				case <-time.After(time.Second):
				}
			}
			cancel()
			// Under heavy loss TCP can stall for all of a shortened step.
			if writes == 0 && (link.Loss == 0 || step >= time.Minute) {
				c.t.Errorf("no write in %v on %+v", step, link)
			}
		}
		var suspected []time.Time
		views, suspected, _ = c.events()
		c.t.Logf("%d suspicions, %d view changes", len(suspected), views)
	})
	return views
}

// thereAndBack returns the links for 0, 1, ... top, ... 1, 0.
func thereAndBack(top int, link func(level int) simnet.Link) (links []simnet.Link) {
	for i := range 2*top + 1 {
		links = append(links, link(min(i, 2*top-i)))
	}
	return links
}

func TestGradualRTTChangesNoView(t *testing.T) {
	links := thereAndBack(15, func(level int) simnet.Link { return simnet.Link{Delay: time.Duration(50+10*level) * ms / 2} })
	if views := viewChanges(t, scaled(time.Minute), links); views != 0 {
		t.Errorf("%d view changes", views)
	}
}

func TestLossChangesNoView(t *testing.T) {
	links := thereAndBack(6, func(level int) simnet.Link { return simnet.Link{Delay: 100 * ms, Loss: 0.05 * float64(level)} })
	if views := viewChanges(t, scaled(3*time.Minute), links); views != 0 {
		t.Errorf("%d view changes", views)
	}
}

func TestRTTJumpChangesAtMostOneView(t *testing.T) {
	if views := viewChanges(t, scaled(time.Minute), []simnet.Link{{Delay: 25 * ms}, {Delay: 250 * ms}, {Delay: 25 * ms}}); views > 1 {
		t.Errorf("%d view changes", views)
	}
}
