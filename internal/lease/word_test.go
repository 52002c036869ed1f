package lease

import (
	"testing"
	"time"
)

func TestLiftNeedsEveryVoterOrAQuorumInAnEndedTerm(t *testing.T) {
	in := func(term uint64) Word { return Word{Since: at(200), Term: term, Group: 7} }
	ended := func(term uint64) Word { w := in(term); w.Ended = true; return w }
	since := func(ms int, w Word) Word { w.Since = at(ms); return w }
	foreign := func(w Word) Word { w.Group++; return w }
	for _, c := range []struct {
		name   string
		voters int
		own    Word
		others []Word
		want   bool
	}{
		{"a sole voter", 1, in(5), nil, true},
		{"every voter, in any term", 3, in(5), []Word{in(0), in(9)}, true},
		{"a word from the moment of forgetting", 2, in(5), []Word{since(100, in(5))}, true},
		{"a stale word", 3, in(5), []Word{in(5), since(99, in(5))}, false},
		{"a word from another configuration", 3, in(5), []Word{in(5), foreign(in(5))}, false},
		{"a quorum whose leader may live", 3, in(5), []Word{in(5)}, false},
		{"another knows the end", 3, in(5), []Word{ended(5)}, true},
		{"this voter knows the end", 3, ended(5), []Word{in(5)}, true},
		{"only this voter speaks", 3, ended(5), nil, false},
		{"a stale word of the end", 3, in(5), []Word{since(99, ended(5))}, false},
		{"the end in another configuration", 3, in(5), []Word{foreign(ended(5))}, false},
		{"one of the quorum is in a later term", 3, in(6), []Word{ended(5)}, false},
		{"one of the quorum may have been wiped", 3, in(1), []Word{ended(5)}, false},
		{"a later term outside the quorum", 5, in(6), []Word{in(5), ended(5), in(5)}, true},
		{"the end of an earlier term", 5, in(5), []Word{in(5), in(5), ended(4)}, false},
		{"half is no quorum", 4, in(5), []Word{ended(5)}, false},
		{"more words than voters", 2, in(5), []Word{ended(5), in(5)}, false},
		{"no voters", 0, ended(5), nil, false},
		{"the promise has run out", 1, since(1100, in(5)), nil, false},
	} {
		t.Run(c.name, func(t *testing.T) {
			var v Voter
			v.Assume(at(100), time.Second)
			if got := v.Lift(c.own, c.others, c.voters); got != c.want || v.Until().IsZero() != c.want {
				t.Errorf("Lift = %v, bound until %v; want %v", got, v.Until(), c.want)
			}
		})
	}
}

func TestLiftEndsOnlyWhatWasAssumedBeforeTheWords(t *testing.T) {
	v, others := owing(), []Word{{Since: at(200)}}
	v.Assume(at(100), 5*time.Second)
	if !v.Lift(Word{Since: at(300)}, others, 2) || !v.Until().Equal(at(2000)) {
		t.Errorf("bound until %v, want the end of the known promise", v.Until())
	}
	if v.Lift(Word{Since: at(300)}, others, 2) {
		t.Error("one promise was lifted twice")
	}
	v.Assume(at(400), 5*time.Second)
	if v.Lift(Word{Since: at(500)}, others, 2) {
		t.Error("a word lifted a promise that was assumed after it")
	}
}
