package heartbeat

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func TestHindsightSaysWhetherTheLeaderHadLostItsLease(t *testing.T) {
	for _, cutOff := range []bool{false, true} {
		led(t, 3, nil, func(g *group) {
			if cutOff { // the heartbeats arrive, and their answers do not
				g.net.Tap(func(d simnet.Datagram) bool { return d.To.Addr().As4()[3] != 1 })
			}
			time.Sleep(500 * ms)
			g.nodes[0].Resign(true)
			time.Sleep(100 * ms)
			if h := g.nodes[1].Hindsight(); h.Leader != "" || h.CutOff != cutOff || h.HandedOver == cutOff {
				g.Errorf("cut off: %v; got %+v", cutOff, h)
			}
		})
	}
}
