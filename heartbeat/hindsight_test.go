package heartbeat

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func TestAFarewellSaysWhetherTheLeaderHadLostItsLease(t *testing.T) {
	for _, cutOff := range []bool{false, true} {
		led(t, 3, nil, func(g *group) {
			if cutOff { // so no heartbeat shows the followers that the lease is gone
				g.net.Isolate(g.hosts[0], simnet.Both)
			}
			time.Sleep(500 * ms)
			g.nodes[0].Resign(true)
			g.net.HealAll()
			time.Sleep(100 * ms)
			if h := g.nodes[1].Hindsight(); h.Leader != "" || h.CutOff != cutOff || h.HandedOver == cutOff {
				g.Errorf("cut off: %v; got %+v", cutOff, h)
			}
		})
	}
}
