package peer

import (
	"slices"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/tuning"
)

const ms = time.Millisecond

var epoch = time.Unix(1e6, 0)

func at(d time.Duration) time.Time { return epoch.Add(d) }

func TestOneStalledHelloIsNoDistanceAndTwoAre(t *testing.T) {
	var r RoundTrip
	for _, c := range []struct{ rtt, distance time.Duration }{{ms, ms}, {90 * ms, ms}, {80 * ms, 80 * ms}, {ms, ms}} {
		r.Welcomed(c.rtt, epoch)
		if r.Distance != c.distance {
			t.Errorf("after %v: distance %v, want %v", c.rtt, r.Distance, c.distance)
		}
	}
}

func TestCarrierIsTriedOnlyAfterUDPHasHadItsHeadStart(t *testing.T) {
	var p Peer
	p.Prove(false, false, time.Second, epoch)
	var carried []time.Duration
	for now := epoch; now.Before(at(3 * time.Second)); {
		h := p.Greet(true, time.Second, now)
		if h.Carrier {
			carried = append(carried, now.Sub(epoch))
		}
		now = h.Next
	}
	if want := []time.Duration{2500 * ms}; !slices.Equal(carried, want) {
		t.Errorf("hellos took the carrier at %v, want %v", carried, want)
	}
	if p.Prove(true, false, time.Second, at(3*time.Second)); !p.Carried(at(3 * time.Second)) {
		t.Error("an answer on the carrier did not make it the way")
	}
	if p.Prove(false, false, time.Second, at(3*time.Second)); p.Carried(at(3 * time.Second)) {
		t.Error("an answer on UDP did not bring it back")
	}
}

func TestPaceFollowsTheFollowerAndSlowsOnceItIsLost(t *testing.T) {
	var p Pace
	p.Start(10*ms, epoch)
	p.Step(ms, epoch)
	id, _, _ := p.Send()
	params := tuning.Params{Tuned: true, Timeout: 80 * ms, Interval: 20 * ms}
	if p.Acked(id+1, ms, params, at(ms)) || !p.Acked(id, ms, params, at(ms)) || p.Acked(id, ms, params, at(ms)) {
		t.Fatal("only the first answer to a heartbeat that was sent may count")
	}
	for _, c := range []struct {
		now, interval time.Duration
		live          bool
	}{{100 * ms, 20 * ms, true}, {time.Second, 20 * ms, false}, {3 * time.Second, LostPace, false}} {
		p.Step(ms, at(c.now))
		if p.Interval() != c.interval || p.Live(at(c.now)) != c.live {
			t.Errorf("at %v: interval %v and live %v, want %v and %v", c.now, p.Interval(), p.Live(at(c.now)), c.interval, c.live)
		}
	}
}

func TestFollowerThatAsksForNoIntervalIsLiveBetweenItsHeartbeats(t *testing.T) {
	var p Pace
	p.Start(10*ms, epoch)
	id, _, _ := p.Send()
	p.Acked(id, 0, tuning.Params{Tuned: true}, epoch)
	if !p.Live(at(fastestPace)) || p.Params.Interval != fastestPace {
		t.Errorf("live: %v, with %+v", p.Live(at(fastestPace)), p.Params)
	}
}
