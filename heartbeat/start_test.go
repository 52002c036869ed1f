package heartbeat

import (
	"testing"
	"testing/synctest"
	"time"
)

// resume does what a host does at its start.
func (g *group) resume(term uint64, early bool, nodes ...int) {
	for _, i := range nodes {
		g.nodes[i].AssumePromise()
		g.nodes[i].Start(term, early)
	}
}

func TestVotersThatAllStartAreFreedAndWithEarlyAgreeThatNobodyLeads(t *testing.T) {
	for _, early := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			g := newGroup(t, 3, nil)
			g.resume(7, early, 0, 1, 2)
			time.Sleep(50 * ms)
			for i, n := range g.nodes {
				if s := n.Suspicion(); s.Term != 7 || s.Bound.After(time.Now()) || s.Suspected != early || s.Agreed() != early {
					t.Errorf("early %v, n%d: %+v", early, i, s)
				}
			}
		})
	}
}

func TestVotersWaitOutTheirPromiseWhileAnAbsentOneCouldHoldALease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 3, nil)
		g.hosts[0].Crash()
		g.resume(7, true, 1, 2)
		time.Sleep(900 * ms)
		g.wantSuspected(false, 1, 2)
		time.Sleep(200 * ms)
		g.wantSuspected(true, 1, 2)
	})
}

func TestFollowersThatRestartTogetherNeverSuspectALiveLeader(t *testing.T) {
	led(t, 3, nil, func(g *group) {
		for _, i := range []int{1, 2} {
			g.must(g.nodes[i].Close())
			g.start(i)
		}
		g.resume(1, true, 1, 2)
		for range 1500 {
			time.Sleep(ms)
			if g.wantSuspected(false, 1, 2); g.Failed() {
				return
			}
		}
		if leader := g.nodes[1].Suspicion().Leader; leader != "n0" {
			g.Errorf("the leader is %q", leader)
		}
	})
}
