package heartbeat

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

func (g *group) wantReports(node, want int) {
	g.Helper()
	synctest.Wait()
	if s := g.nodes[node].Suspicion(); len(s.Reports) != want {
		g.Errorf("n%d should count %d reports: %+v", node, want, s)
	}
}

func TestOnlyARepeatOfALostReportIsHeld(t *testing.T) {
	const hold = 12500*time.Microsecond + ms + detector.TimerSlack // h, and half a round trip
	send := func(g *group, flags uint64) {
		g.forge(1, 2, wire.Message{Kind: wire.Report, Term: 1, Flags: wire.ReportSuspect | flags, TTL: 100 * ms})
	}
	led(t, 3, nil, func(g *group) {
		send(g, 0)
		g.wantReports(2, 1)
		send(g, wire.ReportRepeat)
		g.wantReports(2, 1)
	})
	led(t, 3, nil, func(g *group) {
		send(g, wire.ReportRepeat)
		time.Sleep(hold - time.Microsecond)
		send(g, wire.ReportRepeat)
		g.wantReports(2, 0)
		time.Sleep(time.Microsecond)
		g.wantReports(2, 1)
		<-g.nodes[2].Changed()
		send(g, wire.ReportRepeat)
		if len(g.nodes[2].Changed()) == 0 {
			g.Error("the next repeat did not tell the host that the report counts")
		}
	})
}

func TestHealedNetworkAgreesOnlyOnADeadLeader(t *testing.T) {
	for _, dead := range []bool{false, true} {
		for dark := 70 * ms; dark < 95*ms; dark += 2 * ms {
			led(t, 3, nil, func(g *group) {
				for _, host := range g.hosts {
					g.net.Isolate(host, simnet.UDP)
				}
				time.Sleep(dark)
				if g.net.HealAll(); dead {
					g.hosts[0].Crash()
				}
				agreed := false
				for range 30 {
					time.Sleep(ms)
					agreed = agreed || g.nodes[1].Suspicion().Agreed()
				}
				if agreed != dead {
					g.Errorf("after %v: the leader is dead %v, and the followers agreed %v", dark, dead, agreed)
				}
			})
		}
	}
}

func TestANewTermWithdrawsTheReport(t *testing.T) {
	led(t, 3, nil, func(g *group) {
		g.hosts[0].Crash()
		time.Sleep(60 * ms)
		g.wantReports(2, 1)
		g.nodes[1].Advance(2)
		time.Sleep(ms)
		g.wantReports(2, 0)
	})
}

// As when a group has been recovered without its former leader, and meets it again.
func TestAStrangersResignationRaisesNoTerm(t *testing.T) {
	led(t, 4, nil, func(g *group) {
		for _, n := range g.nodes[:3] {
			g.must(n.SetPeers(g.peers[:3]))
		}
		g.nodes[3].Follow("n3", 20)
		time.Sleep(2 * time.Second)
		for _, n := range g.nodes[:3] {
			if s := n.Suspicion(); s.Term != 1 || s.Suspected {
				g.Errorf("%s: %+v", n.cfg.ID, s)
			}
		}
	})
}

func TestARemovedLeaderEndsItsFarewell(t *testing.T) {
	led(t, 4, nil, func(g *group) {
		for _, n := range g.nodes {
			g.must(n.SetPeers(g.peers[1:]))
		}
		time.Sleep(100 * ms)
		g.nodes[0].Resign(true)
		time.Sleep(5 * ms)
		g.wantSuspected(true, 1, 2, 3)
		time.Sleep(2 * time.Second)
		sent := g.hosts[0].Traffic().DatagramsSent
		time.Sleep(time.Minute)
		if more := g.hosts[0].Traffic().DatagramsSent - sent; more > 0 {
			g.Errorf("it sent %d more datagrams", more)
		}
	})
}
