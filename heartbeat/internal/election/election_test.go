package election

import (
	"slices"
	"strings"
	"testing"
	"time"
)

const ms = time.Millisecond

var start = time.Unix(1, 0)

func TestLineGoesByPriorityThenByTakeoverAndMovesOnlyForAClearGain(t *testing.T) {
	voter := func(id string, timeout time.Duration) Contender {
		return Contender{ID: id, Live: true, Timeout: timeout}
	}
	for want, line := range map[string]Line{
		"cba":  {voter("a", 300*ms), voter("b", 200*ms), voter("c", 100*ms)},
		"ab":   {voter("a", 108*ms), voter("b", 100*ms)},
		"ba":   {voter("a", 50*ms), {ID: "b", Live: true, Priority: 1, Timeout: time.Second}},
		"bca":  {{ID: "a", Priority: 9}, voter("b", 500*ms), {ID: "c", Live: true, Carried: true}},
		"bacd": {{ID: "a", Live: true, Reach: 100 * ms}, {ID: "b", Live: true, RTT: 200 * ms}, {ID: "c"}, {ID: "d"}},
	} {
		live := line.Draw()
		var got strings.Builder
		for _, c := range line {
			got.WriteString(c.ID)
		}
		if got.String() != want || live != len(slices.DeleteFunc(line, func(c Contender) bool { return !c.Live })) {
			t.Errorf("the line is %s with %d live, want %s", &got, live, want)
		}
	}
}

func TestVoterThatFailedAsLeaderGoesLastForAWhileAndTheOldestFailureFirst(t *testing.T) {
	var fit, earlier, later Voter
	earlier.Failed(5, time.Second, start)
	later.Failed(6, time.Second, start)
	first, last := Place{0, 4}, Place{3, 4}
	if ranks := []int{fit.Rank(last, 7, start), earlier.Rank(first, 7, start), later.Rank(first, 7, start), Last}; !slices.IsSorted(ranks) || ranks[1] == ranks[2] {
		t.Errorf("the ranks are %v", ranks)
	}
	if fit.Priority(-9, 7, start) <= earlier.Priority(9, 7, start) || earlier.Priority(0, 7, start) <= later.Priority(0, 7, start) {
		t.Error("the leader would not order them so")
	}
	if fit.Ahead(last, 4, 7, start) != 3 || later.Ahead(first, 4, 7, start) != 4 {
		t.Error("a demoted voter does not wait for all the others")
	}
	if later.Rank(last, 6, start) != 3 || later.Rank(first, 7, start.Add(time.Minute)) != 0 {
		t.Error("the demotion applies in the term of the failure, or after a minute")
	}
}

func TestSuccessorGetsMoreThanATurn(t *testing.T) {
	if Turn(100*ms) != 250*ms || Trial(100*ms) != 600*ms {
		t.Errorf("a turn is %v, and a trial %v", Turn(100*ms), Trial(100*ms))
	}
}

func TestBackoffGrowsWhileTermsEndYoung(t *testing.T) {
	var b Backoff
	var waits []time.Duration
	for range 10 {
		b.Began(start)
		b.Alive(500*ms, start.Add(time.Second))
		waits = append(waits, b.Wait(time.Second))
	}
	if want := []time.Duration{0, 0, 0, 0, 100 * ms, 200 * ms, 400 * ms, 800 * ms, time.Second, time.Second}; !slices.Equal(waits, want) {
		t.Errorf("got %v, want %v", waits, want)
	}
	if b.Alive(2500*ms, start.Add(4*time.Second)); b.Wait(time.Second) == 0 {
		t.Error("a leader grew old within two of its allowances")
	}
	if b.Alive(500*ms, start.Add(3*time.Second)); b.Wait(time.Second) != 0 {
		t.Error("an old leader did not end the back-off")
	}
}

func TestReportCountsFromItsHoldUntilItExpires(t *testing.T) {
	at := func(d time.Duration) time.Time { return start.Add(d) }
	var first, repeat Validity
	first.Renew(time.Hour, 0, start)
	repeat.Renew(100*ms, 15*ms, start)
	again := repeat
	again.Renew(100*ms, 15*ms, at(10*ms))
	for name, tc := range map[string]struct{ got, want bool }{
		"a first report at once":              {first.Counts(start), true},
		"beyond the longest life":             {first.Counts(at(400 * ms)), false},
		"a repeat of a lost one at once":      {repeat.Counts(at(14 * ms)), false},
		"the same once the heartbeat was due": {repeat.Counts(at(15 * ms)), true},
		"its next repeat no later":            {again.Counts(at(15 * ms)), true},
		"no report":                           {Validity{}.Counts(start), false},
	} {
		if tc.got != tc.want {
			t.Errorf("%s counts: %v", name, tc.got)
		}
	}
}

func TestSuspicionIsRepeatedAndItsEndIsToldOnce(t *testing.T) {
	r := Reporter{Suspects: true, Due: true}
	for i, step := range []struct {
		pace, every time.Duration
		long        bool
	}{{ms, 10 * ms, false}, {time.Second, 25 * ms, false}, {ms, 100 * ms, true}} {
		ttl, repeat := r.Send(step.pace, step.long, start)
		if !r.Due || r.Next.Sub(start) != step.every || ttl != ReportLives*step.every || repeat != (i > 0) {
			t.Errorf("report %d holds for %v, is a repeat: %v, and the next follows after %v", i, ttl, repeat, r.Next.Sub(start))
		}
	}
	r = Reporter{Due: true}
	r.Send(ms, false, start)
	if r.Due {
		t.Error("the withdrawal is repeated")
	}
}
