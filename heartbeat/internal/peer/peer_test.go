package peer

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/wire"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

const (
	ms   = time.Millisecond
	self = 7 // this node's run
)

var (
	epoch       = time.Unix(1e6, 0)
	home, other = Address{IP: netip.MustParseAddrPort("192.0.2.1:1")}, Address{IP: netip.MustParseAddrPort("192.0.2.2:1")}
)

func at(d time.Duration) time.Time { return epoch.Add(d) }

func TestOnlyADatagramThatEchoesThePresentIsBelieved(t *testing.T) {
	p := New(epoch)
	for _, c := range []struct {
		name            string
		run, echo, seq  uint64
		echoed, arrives time.Duration
		want            Verdict
	}{
		{"a first contact", 1, 0, 1, 0, 10 * ms, Stranger},
		{"an echo of this node's last run", 1, self - 1, 2, 0, 20 * ms, Unproven},
		{"an echo of this run", 1, self, 3, 10 * ms, 30 * ms, Introduced},
		{"its copy", 1, self, 3, 10 * ms, 40 * ms, Stale},
		{"the next", 1, self, 4, 10 * ms, 50 * ms, Fresh},
		{"a run that may be older", 2, self, 9, 45 * ms, 60 * ms, Unproven},
		{"a run that is newer", 2, self, 1, 60 * ms, 70 * ms, Introduced},
		{"the first run again", 1, self, 5, 50 * ms, 80 * ms, Unproven},
	} {
		m := wire.Message{Kind: wire.Hello, Session: c.run, EchoSession: c.echo, Seq: c.seq, EchoTS: c.echoed}
		if got := p.Admit(&m, home, self, epoch, at(c.arrives)); got != c.want {
			t.Errorf("%s: verdict %d, want %d", c.name, got, c.want)
		}
	}
}

func TestCopiesSentAheadDoNotMoveAPeer(t *testing.T) {
	for original, want := range map[bool]Address{true: home, false: other} {
		p := New(epoch)
		for seq := range uint64(10) {
			m, now := wire.Message{Kind: wire.Beat, Session: 1, EchoSession: self, Seq: seq + 1}, at(time.Duration(seq)*20*ms)
			if seq > 0 {
				p.Admit(&m, other, self, epoch, now)
			}
			if seq == 0 || original {
				p.Admit(&m, home, self, epoch, now)
			}
		}
		if got := p.Source(); !got.equal(want) {
			t.Errorf("originals arrive: %v; answers go to %v, want %v", original, got, want)
		}
	}
}

func TestStrayDatagramsCannotUseUpThePeersWelcomes(t *testing.T) {
	var a Addresses
	a.Resolve(home)
	got := []bool{a.TakeWelcome(other, epoch), a.TakeWelcome(other, epoch), a.TakeWelcome(home, epoch), a.TakeWelcome(other, at(welcomeEvery))}
	if want := []bool{true, false, true, true}; !slices.Equal(got, want) {
		t.Errorf("welcomed %v, want %v", got, want)
	}
}

func TestOneStalledHelloIsNoDistanceAndTwoAre(t *testing.T) {
	var r RoundTrip
	for _, c := range []struct{ rtt, distance, longest time.Duration }{
		{ms, ms, ms}, {ms, ms, ms}, {ms, ms, ms}, {90 * ms, ms, 2 * ms}, {80 * ms, 80 * ms, 80 * ms}, {ms, ms, 2 * ms},
	} {
		r.Welcomed(c.rtt, epoch)
		if r.Distance() != c.distance || slices.Max(r.Samples()) != c.longest {
			t.Errorf("after %v: distance %v and samples %v, want %v and at most %v", c.rtt, r.Distance(), r.Samples(), c.distance, c.longest)
		}
	}
}

func TestCarrierIsTriedOnlyAfterUDPHasHadItsHeadStart(t *testing.T) {
	p := New(epoch)
	p.Prove(false, false, time.Second, epoch)
	var carried []time.Duration
	for now := epoch; now.Before(at(3 * time.Second)); {
		h := p.Greet(true, true, time.Second, now)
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
	p.Step(0, time.Second, ms, epoch)
	id, _, _ := p.Send()
	params := tuning.Params{Tuned: true, Timeout: 80 * ms, Interval: 20 * ms}
	if p.Acked(id+1, ms, params, 0, at(ms)) || !p.Acked(id, ms, params, 0, at(ms)) || p.Acked(id, ms, params, 0, at(ms)) {
		t.Fatal("only the first answer to a heartbeat that was sent may count")
	}
	for _, c := range []struct {
		now, interval time.Duration
		live          bool
	}{{100 * ms, 20 * ms, true}, {time.Second, 20 * ms, false}, {3 * time.Second, LostPace, false}} {
		p.Step(0, time.Second, ms, at(c.now))
		if p.Interval(0) != c.interval || p.Live(at(c.now)) != c.live {
			t.Errorf("at %v: interval %v and live %v, want %v and %v", c.now, p.Interval(0), p.Live(at(c.now)), c.interval, c.live)
		}
	}
}
