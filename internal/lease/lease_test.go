package lease

import (
	"testing"
	"time"
)

func TestLeaseNeedsAQuorum(t *testing.T) {
	for _, c := range []struct {
		name             string
		others, promised string
		leaderVotes      bool
		needed           int
		holds            bool
	}{
		{"sole voter", "x", "", true, 0, true},
		{"one of two", "A", "", true, 1, false},
		{"two of three", "AB", "B", true, 1, true},
		{"two of four", "ABC", "A", true, 2, false},
		{"three of four", "ABC", "AC", true, 2, true},
		{"two of five", "ABCD", "D", true, 2, false},
		{"three of five", "ABCD", "AD", true, 2, true},
		{"non-voters do not count", "ABxy", "xy", true, 1, false},
		{"strangers do not count", "AB", "Z", true, 1, false},
		{"non-voting leader, no voters", "x", "x", false, 1, false},
		{"non-voting leader, one of two", "AB", "A", false, 2, false},
		{"non-voting leader, two of three", "ABC", "AB", false, 2, true},
		{"non-voting leader, two of four", "ABCD", "AB", false, 3, false},
		{"more voters than the buffer", "ABCDEFGHIJKLMNOPQR", "JKLMNOPQR", true, 9, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			var l Lease
			l.SetMembers(members(c.others), c.leaderVotes)
			for _, id := range c.promised {
				l.Credit(string(id), at(0), time.Second)
			}
			if needed, holds := l.Needed(), l.Holds(at(999)); needed != c.needed || holds != c.holds {
				t.Errorf("needs %d, holds %v; want %d, %v", needed, holds, c.needed, c.holds)
			}
		})
	}
}

func TestZeroLeaseDoesNotHold(t *testing.T) {
	if new(Lease).Holds(at(0)) {
		t.Error("it holds")
	}
}

func TestLeaseEndsWithTheQuorumsEarliestPromise(t *testing.T) {
	const s = time.Second
	retract := func(l *Lease) { l.Retract("B", at(100), s/2, at(200)) }
	for _, c := range []struct {
		name string
		then func(*Lease)
		end  int
	}{
		{"the quorum's earliest promise", func(*Lease) {}, 2000},
		{"a shorter promise takes nothing away", func(l *Lease) { l.Credit("B", at(100), s) }, 2000},
		{"a longer promise", func(l *Lease) { l.Credit("C", at(500), 2*s) }, 2500},
		{"a retraction", retract, 1000},
		{"an answer from before a retraction", func(l *Lease) { retract(l); l.Credit("B", at(199), 2*s) }, 1000},
		{"an answer from after a retraction", func(l *Lease) { retract(l); l.Credit("B", at(200), 2*s) }, 2200},
		{"a voter leaves", func(l *Lease) { l.SetMembers(members("BCD"), true) }, 1000},
		{"a non-voter is promoted", func(l *Lease) { l.SetMembers(append(members("ABCD"), Member{"x", true}), false) }, 2000},
	} {
		t.Run(c.name, func(t *testing.T) {
			var l Lease
			l.SetMembers(members("ABCDx"), true)
			for id, worth := range map[string]time.Duration{"A": 3 * s, "B": 2 * s, "C": s, "x": 4 * s} {
				l.Credit(id, at(0), worth)
			}
			l.Holds(at(0)) // so that a stale cache would show
			c.then(&l)
			if !l.Holds(at(c.end).Add(-1)) || l.Holds(at(c.end)) || !l.Until().Equal(at(c.end)) {
				t.Errorf("ends at %v, want %d ms", l.Until().Sub(at(0)), c.end)
			}
		})
	}
}
