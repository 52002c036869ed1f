package lease

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

const (
	ms       = time.Millisecond
	thisTerm = 5
)

func at(ms int) time.Time { return time.Unix(1e9, 0).Add(time.Duration(ms) * time.Millisecond) }

// members makes one of each letter. Capitals vote.
func members(letters string) (others []Member) {
	for _, r := range letters {
		others = append(others, Member{ID: string(r), Voter: r < 'a'})
	}
	return others
}

// bookOf returns the book of S, among the members that the letters name.
func bookOf(letters string) *Book {
	b := NewBook("S", time.Second)
	b.SetMembers(members(letters))
	return b
}

func leading(letters string) *Book {
	b := bookOf(letters)
	b.Lead(thisTerm)
	return b
}

// answer gives a leader the datagram of a member's run 1 that answers a heartbeat.
func answer(b *Book, from string, flags uint64, sent, now int, promise time.Duration) *wire.Message {
	m := &wire.Message{Kind: wire.Ack, Session: 1, TS: at(now).Sub(at(0)), Flags: wire.AckOK | flags, Term: thisTerm, BeatTS: at(sent).Sub(at(0)), Promise: promise}
	b.Receive(from, m, at(0), at(now))
	return m
}

func TestLeaseAndCoverNeedAQuorum(t *testing.T) {
	for _, c := range []struct {
		name              string
		members, promised string
		needed            int
		holds, covered    bool
	}{
		{"no members", "", "", 1, false, false},
		{"sole voter", "Sx", "", 0, true, true},
		{"one of two", "SA", "", 1, false, false},
		{"two of three", "SAB", "B", 1, true, true},
		{"two of four", "SABC", "A", 2, false, false},
		{"three of four", "SABC", "AC", 2, true, true},
		{"two of five", "SABCD", "D", 2, false, false},
		{"three of five", "SABCD", "AD", 2, true, true},
		{"non-voters do not count", "SABxy", "xy", 1, false, false},
		{"strangers do not count", "SAB", "Z", 1, false, false},
		{"non-voting leader, no voters", "x", "x", 1, false, false},
		{"non-voting leader, one of two", "AB", "A", 2, false, false},
		{"non-voting leader, two of three", "ABC", "AB", 2, false, true},
		{"non-voting leader, two of four", "ABCD", "AB", 3, false, false},
	} {
		t.Run(c.name, func(t *testing.T) {
			b := leading(c.members)
			for _, id := range c.promised {
				answer(b, string(id), 0, 0, 1, time.Second)
			}
			covered, _ := b.Covered(thisTerm, at(900))
			if needed, holds := b.needed(), b.Holds(thisTerm, at(900)); needed != c.needed || holds != c.holds || covered != c.covered {
				t.Errorf("needs %d, holds %v, covered %v", needed, holds, covered)
			}
		})
	}
}

func TestLeaseAndCoverEndWithTheQuorumsEarliestPromise(t *testing.T) {
	const s = time.Second
	retract := func(b *Book) { answer(b, "B", wire.AckRetracts, 100, 200, 100*ms) }
	for _, c := range []struct {
		name         string
		then         func(*Book)
		lease, cover int // when each ends, or 0 if it does not hold at all
	}{
		{"the quorum's earliest promise", func(*Book) {}, 990, 990},
		{"a shorter promise", func(b *Book) { answer(b, "B", 0, 100, 101, 100*ms) }, 990, 990},
		{"a longer promise", func(b *Book) { answer(b, "C", 0, 100, 101, s) }, 1090, 1090},
		{"an answer to a heartbeat that is yet to be sent", func(b *Book) { answer(b, "C", 0, 100, 99, s) }, 990, 990},
		{"a promise on the host's channel", func(b *Book) { b.Credit(thisTerm, "C", at(100), s) }, 990, 1100},
		{"the same for another term", func(b *Book) { b.Credit(thisTerm-1, "C", at(100), s) }, 990, 990},
		{"a retraction", func(b *Book) { b.Credit(thisTerm, "B", at(0), 3*s); retract(b) }, 495, 495},
		{"answers from before a retraction", func(b *Book) { retract(b); answer(b, "B", 0, 199, 201, s); b.Credit(thisTerm, "B", at(199), s) }, 495, 495},
		{"an answer from after a retraction", func(b *Book) { retract(b); answer(b, "B", 0, 200, 201, s) }, 1190, 1190},
		{"a voter leaves", func(b *Book) { b.SetMembers(members("SBCD")) }, 495, 495},
		{"the same term again", func(b *Book) { b.Lead(thisTerm) }, 990, 990},
		{"a waiver", func(b *Book) { b.Waive(); b.Lead(thisTerm) }, 0, 990},
		{"a resignation", func(b *Book) { b.Resign(); b.Lead(thisTerm) }, 0, 0},
		{"a resignation that is only sent", func(b *Book) {
			b.Stamp("A", &wire.Message{Kind: wire.Report, Flags: wire.ReportResigned, Term: thisTerm}, at(0))
		}, 0, 0},
		{"a later term", func(b *Book) { b.Entered(thisTerm + 1) }, 0, 0},
		{"a vote in a later term", func(b *Book) { b.BeginVote(Vote{Term: thisTerm + 1}, at(0)); b.EndVote(thisTerm + 1) }, 0, 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			b := leading("SABCDx")
			for id, promise := range map[string]time.Duration{"A": 2 * s, "B": s, "C": s / 2, "x": 2 * s} {
				answer(b, id, 0, 0, 1, promise)
			}
			c.then(b)
			if b.Holds(thisTerm, at(c.lease).Add(-1)) != (c.lease > 0) || b.Holds(thisTerm, at(c.lease)) {
				t.Errorf("the lease does not end at %d ms", c.lease)
			}
			open, until := b.Covered(thisTerm, at(0))
			if open != (c.cover > 0) || open && !until.Equal(at(c.cover)) {
				t.Errorf("covered %v until %v, want %d ms", open, until.Sub(at(0)), c.cover)
			}
		})
	}
}

func TestNextTermInheritsNoPromise(t *testing.T) {
	b := leading("SAB")
	answer(b, "A", 0, 0, 1, time.Second)
	b.Lead(thisTerm + 1)
	answer(b, "A", 0, 0, 2, time.Second)
	if b.Holds(thisTerm, at(3)) || b.Holds(thisTerm+1, at(3)) {
		t.Error("a lease holds")
	}
}

func TestHeartbeatSaysOnlyWhatTheBookKnows(t *testing.T) {
	const all = wire.BeatLease | wire.BeatWaiver | wire.BeatRetracted
	b := bookOf("SAB")
	want := func(when string, run uint64, sent bool, flags uint64) {
		t.Helper()
		m := wire.Message{Kind: wire.Beat, Flags: all &^ flags, Term: thisTerm, EchoSession: run}
		if got := b.Stamp("A", &m, at(10)); got != sent || m.Flags != flags {
			t.Errorf("%s: sent %v with flags %b", when, got, m.Flags)
		}
	}
	want("before the term is won", 1, false, 0)
	b.Lead(thisTerm)
	want("before any answer", 1, true, 0)
	first := answer(b, "A", wire.AckRetracts, 0, 1, time.Second)
	second := answer(b, "A", wire.AckRetracts, 2, 3, time.Second)
	b.Agree("A", first)
	want("before the host has seen the last retraction", 1, true, wire.BeatLease)
	b.Agree("A", second)
	want("after that", 1, true, wire.BeatLease|wire.BeatRetracted)
	want("to another run", 2, true, wire.BeatLease)
	answer(b, "A", 0, 4, 5, time.Second)
	b.Waive()
	want("after a waiver", 1, true, wire.BeatWaiver)
}

func TestAnswerPromisesNoMoreThanIsBookedAndWouldBeAssumed(t *testing.T) {
	for _, c := range []struct {
		name    string
		before  func(*Book)
		ok      bool
		promise time.Duration
	}{
		{"an hour is advised", func(*Book) {}, true, time.Second},
		{"the time-out is raised", func(b *Book) { b.SetTimeout(time.Minute) }, true, time.Second},
		{"the time-out is lowered", func(b *Book) { b.SetTimeout(ms) }, true, ms},
		{"during a vote", func(b *Book) { b.BeginVote(Vote{Term: thisTerm + 1}, at(0)) }, true, 0},
		{"in a later term", func(b *Book) { b.Entered(thisTerm + 1) }, false, 0},
	} {
		b := bookOf("SAB")
		c.before(b)
		m := wire.Message{Kind: wire.Ack, Flags: wire.AckOK, Term: thisTerm, EchoSession: 1, Promise: time.Hour}
		b.Stamp("A", &m, at(0))
		if m.Has(wire.AckOK) != c.ok || m.Promise != c.promise {
			t.Errorf("%s: flags %b, promise %v", c.name, m.Flags, m.Promise)
		}
		vote, end := Vote{Term: thisTerm + 2, Transfer: true}, at(0).Add(m.Promise)
		if m.Promise > 0 && b.BeginVote(vote, end.Add(-1)) || !b.BeginVote(vote, end) {
			t.Errorf("%s: the vote is not free from %v on", c.name, m.Promise)
		}
	}
}

func TestForgettingBindsForTheLongestPromise(t *testing.T) {
	for timeout, want := range map[time.Duration]int{time.Second: 1000, time.Minute: 2000} {
		b := NewBook("S", timeout)
		b.Forget(at(0))
		if until, _ := b.Bound(Vote{Transfer: true}); !until.Equal(at(want)) {
			t.Errorf("with a time-out of %v: bound for %v", timeout, until.Sub(at(0)))
		}
	}
}

func TestResignationWakesTheVotesThatWait(t *testing.T) {
	b := bookOf("SAB")
	b.Promise("A", thisTerm, time.Second, at(0))
	_, released := b.Bound(Vote{Term: thisTerm + 1})
	b.Receive("A", &wire.Message{Kind: wire.Report, Session: 1, Flags: wire.ReportResigned, Term: thisTerm}, at(0), at(1))
	select {
	case <-released:
	default:
		t.Error("they sleep on")
	}
}

func TestWordRestsOnMessagesAndOnTheHost(t *testing.T) {
	takes := func(from string, run uint64, kind wire.Kind, term uint64, now int) func(*Book) {
		m := wire.Message{Kind: kind, Session: run, Term: term}
		m.Set(wire.ReportResigned, kind == wire.Report)
		return func(b *Book) { b.Receive(from, &m, at(0), at(now)) }
	}
	type events []func(*Book)
	beat, resigns, lead := takes("A", 1, wire.Beat, thisTerm, 0), takes("A", 1, wire.Report, thisTerm, 0), func(b *Book) { b.Lead(thisTerm) }
	for _, c := range []struct {
		name   string
		events events
		term   uint64 // 0 for no word
		ended  bool
	}{
		{"just started", nil, thisTerm, false},
		{"recovered", events{(*Book).Recovered}, 0, false},
		{"recovered, and then a leader", events{(*Book).Recovered, beat}, thisTerm, false},
		{"leading", events{lead}, 0, false},
		{"resigned", events{lead, (*Book).Resign}, thisTerm, true},
		{"the leader resigns", events{beat, resigns, beat}, thisTerm, true},
		{"one that was never heard resigns", events{resigns}, thisTerm, false},
		{"another resigns", events{beat, takes("B", 1, wire.Report, thisTerm, 0)}, thisTerm, false},
		{"the leader restarts", events{beat, takes("A", 2, wire.Hello, 0, 0)}, thisTerm, true},
		{"a later term", events{beat, resigns, func(b *Book) { b.Entered(thisTerm + 1) }}, thisTerm + 1, false},
		{"a leader that is no voter", events{takes("x", 1, wire.Beat, thisTerm, 0)}, 0, false},
		{"the same on the host's channel", events{func(b *Book) { b.Heard("x", thisTerm, at(0)) }}, 0, false},
		{"an earlier leader after a later one", events{takes("B", 1, wire.Beat, 9, 0), beat}, 9, false},
		{"once the later one is silent", events{takes("B", 1, wire.Beat, 9, 0), takes("A", 1, wire.Beat, thisTerm, 1001)}, thisTerm, false},
	} {
		b := bookOf("SABx")
		b.Start(thisTerm)
		for _, event := range c.events {
			event(b)
		}
		m := wire.Message{Kind: wire.Welcome, Payload: wire.AppendWord(nil, 99, true, 0)}
		b.Stamp("B", &m, at(2000))
		if got, ended, _, _ := wire.ParseWord(m.Payload); got != c.term || ended != c.ended {
			t.Errorf("%s: term %d, ended %v", c.name, got, ended)
		}
	}
}

func TestHoldsAndCoveredAllocateNothing(t *testing.T) {
	b := leading("SABCD")
	if n := testing.AllocsPerRun(10, func() { b.Holds(thisTerm, at(0)); b.Covered(thisTerm, at(0)) }); n > 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestWorthAllowsForDriftAndIsCappedOnANearPath(t *testing.T) {
	for _, c := range []struct{ promise, rtt, want time.Duration }{
		{0, 0, 0},
		{100 * ms, 0, 99 * ms},
		{Max, 0, 1980 * ms},
		{5000 * ms, FarRTT, 1980 * ms},
		{5000 * ms, FarRTT + 1, 4950 * ms},
	} {
		if got := Worth(c.promise, c.rtt); got != c.want {
			t.Errorf("Worth(%v, %v) = %v, want %v", c.promise, c.rtt, got, c.want)
		}
	}
}
