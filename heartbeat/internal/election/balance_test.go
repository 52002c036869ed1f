package election

import (
	"math"
	"testing"
	"time"
)

// disk returns the record of one write in each span, oldest first.
func disk(took ...time.Duration) (w Writes) {
	for i, d := range took {
		w.Add(d, start.Add(time.Duration(i)*writeSpan))
	}
	return w
}

func steady(took time.Duration) Writes { return disk(took, took, took) }

func TestWritesKeepTheQuickestOfEachRecentSpan(t *testing.T) {
	w := disk(time.Second, 30*ms, 10*ms, 50*ms)
	w.Add(20*ms, start.Add(3*writeSpan+ms))
	w.Add(90*ms, start.Add(3*writeSpan+2*ms))
	if w.best() != 10*ms || w.usual() != 20*ms || w.worst() != 30*ms {
		t.Errorf("best %v, usual %v, worst %v", w.best(), w.usual(), w.worst())
	}
	if one := disk(40 * ms); one.best() != 0 || one.usual() != 40*ms {
		t.Errorf("after one write: best %v, usual %v", one.best(), one.usual())
	}
	if got := steady(-ms).worst(); got != 0 {
		t.Errorf("a write took %v", got)
	}
}

func TestOnlyAClearlyBetterVoterOutweighsTheLeader(t *testing.T) {
	quick, slow := steady(2*ms), steady(400*ms)
	voter := func(rtt, reach time.Duration, w Writes) Contender {
		return Contender{Live: true, RTT: rtt, Reach: reach, Writes: w}
	}
	near := func(w Writes) Contender { return voter(ms, ms, w) }
	with := func(priority int64, c Contender) Contender { c.Priority = priority; return c }
	far := voter(80*ms, 2*ms, quick)
	for name, tc := range map[string]struct {
		leader Writes
		line   Line
		want   string // the better ones; voters are named from a
	}{
		"alike":                           {quick, Line{near(quick), near(quick)}, ""},
		"all slow":                        {slow, Line{near(slow), near(slow)}, ""},
		"all far apart":                   {quick, Line{voter(80*ms, 80*ms, quick), voter(80*ms, 80*ms, quick)}, ""},
		"a slow leader":                   {slow, Line{near(quick), near(quick)}, "ab"},
		"a leader that was just quick":    {disk(400*ms, 2*ms, 400*ms), Line{near(quick), near(quick)}, ""},
		"a rival that was just slow":      {slow, Line{near(disk(2*ms, 400*ms, 2*ms)), near(quick), near(quick), near(quick)}, "bcd"},
		"a quorum needs the slow disk":    {slow, Line{near(quick), {}}, ""},
		"the other disk is farther still": {steady(50 * ms), Line{near(quick), voter(200*ms, 200*ms, quick)}, ""},
		"a slow leader, all far apart":    {steady(100 * ms), Line{voter(80*ms, 80*ms, quick), voter(80*ms, 80*ms, quick)}, "ab"},
		"a far leader":                    {quick, Line{far, far}, "ab"},
		"half the time, but 8 ms sooner":  {steady(10 * ms), Line{near(quick), near(quick)}, ""},
		"30 ms sooner, but not half":      {quick, Line{voter(80*ms, 50*ms, quick), voter(80*ms, 50*ms, quick)}, ""},
		"an unfit voter":                  {slow, Line{with(math.MinInt64+1, near(quick)), near(quick)}, "b"},
		"a priority":                      {quick, Line{near(quick), with(1, near(quick))}, "b"},
		"a priority that does not answer": {quick, Line{near(quick), {Priority: 1}}, ""},
		"a priority from afar":            {quick, Line{near(quick), with(1, voter(80*ms, 80*ms, quick))}, "b"},
		"a priority after one write":      {disk(20 * ms), Line{near(disk(20 * ms)), with(1, near(disk(20*ms)))}, "b"},
		"a priority with a slower disk":   {steady(20 * ms), Line{with(1, near(steady(31*ms))), with(1, near(steady(30*ms)))}, "b"},
		"a slow leader with a priority":   {slow, Line{with(-1, near(quick)), with(-1, near(quick))}, "ab"},
		"a far leader with a priority":    {steady(20 * ms), Line{with(-1, far), with(-1, far)}, ""},
	} {
		for i := range tc.line {
			tc.line[i].ID = string(rune('a' + i))
		}
		tc.line.Weigh(Contender{Writes: tc.leader}, (len(tc.line)+1)/2+1, start)
		var got string
		for _, c := range tc.line {
			if !c.BetterSince.IsZero() {
				got += c.ID
			}
		}
		if got != tc.want {
			t.Errorf("%s: %q are better, want %q", name, got, tc.want)
		}
	}
}

func TestVoterMustBeBetterWithoutABreak(t *testing.T) {
	line := Line{{ID: "a", Priority: 1}}
	for i, step := range []struct {
		live  bool
		since time.Time
	}{{true, start}, {true, start}, {false, time.Time{}}, {true, start.Add(3 * time.Second)}} {
		line[0].Live = step.live
		if line.Weigh(Contender{}, 2, start.Add(time.Duration(i)*time.Second)); !line[0].BetterSince.Equal(step.since) {
			t.Errorf("after %d s it is better since %v, want %v", i, line[0].BetterSince, step.since)
		}
	}
}

func TestUnfitVoterGoesLastAndIsNoHeir(t *testing.T) {
	unfit := Voter{Unfit: true}
	if rank := unfit.Rank(Place{0, 4}, 7, start); rank != Last-1 {
		t.Errorf("its rank is %d", rank)
	}
	if (Contender{Live: true, Priority: unfit.Priority(9, 7, start)}).Fit() {
		t.Error("its leader takes it for fit")
	}
}
