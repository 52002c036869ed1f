package tuning_test

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/tuning"
)

const ms = time.Millisecond

var epoch = time.Unix(1e9, 0)

func newTuner(tb testing.TB, cfg tuning.Config) *tuning.Tuner {
	tb.Helper()
	tuner, err := tuning.New(cfg, time.Second)
	if err != nil {
		tb.Fatal(err)
	}
	return tuner
}

// feed adds 100 heartbeats whose round trips alternate around rtt, and of which
// the given number in ten is lost.
func feed(t *tuning.Tuner, rtt, deviation time.Duration, lostInTen uint64) {
	for id, kept := uint64(0), 0; kept < 100; id++ {
		if id%10 < 10-lostInTen {
			t.AddID(id)
			t.AddRTT(rtt + deviation*time.Duration(kept%2*2-1))
			kept++
		}
	}
}

func TestEachRuleGivesItsTimeoutAndInterval(t *testing.T) {
	fixedK := tuning.Paper()
	fixedK.FixedK = 10
	for name, tc := range map[string]struct {
		cfg            tuning.Config
		rtt, deviation time.Duration
		lostInTen      uint64
		et             time.Duration
		k              int
		h              time.Duration
	}{
		"paper, no loss":            {tuning.Paper(), 100 * ms, 10 * ms, 0, 120 * ms, 1, 120 * ms},
		"paper, 30% loss":           {tuning.Paper(), 100 * ms, 10 * ms, 3, 120 * ms, 6, 20 * ms},
		"paper has no floor":        {tuning.Paper(), ms, 0, 0, ms, 1, ms},
		"fixed K":                   {fixedK, 100 * ms, 0, 3, 100 * ms, 10, 10 * ms},
		"default, no loss":          {tuning.Config{}, 100 * ms, 10 * ms, 0, 120 * ms, 3, 30 * ms},
		"default, 30% loss":         {tuning.Config{}, 200 * ms, 0, 3, 200 * ms, 8, 200 * ms / 9},
		"default floor":             {tuning.Config{}, ms, 0, 0, 50 * ms, 3, 12500 * time.Microsecond},
		"the floor of h raises Et":  {tuning.Config{}, ms, 0, 6, 90 * ms, 17, 5 * ms},
		"the time-out is a ceiling": {tuning.Config{}, 3 * time.Second, 0, 0, time.Second, 3, 80 * ms},
		"own ceiling":               {tuning.Config{Ceiling: 80 * ms}, 100 * ms, 0, 0, 80 * ms, 3, 20 * ms},
		"own floor":                 {tuning.Config{Floor: 200 * ms}, ms, 0, 0, 200 * ms, 3, 50 * ms},
		"own s and x":               {tuning.Config{Deviations: 6, Arrival: 0.9}, 100 * ms, 10 * ms, 0, 160 * ms, 1, 80 * ms},
		"jitter only":               {tuning.JitterOnly(), 300 * ms, 20 * ms, 0, 80 * ms, 3, 20 * ms},
		"fixed":                     {tuning.Fixed(), 100 * ms, 0, 3, time.Second, 10, 100 * ms},
	} {
		tuner := newTuner(t, tc.cfg)
		feed(tuner, tc.rtt, tc.deviation, tc.lostInTen)
		if p := tuner.Params(epoch); p.Timeout != tc.et || p.K != tc.k || p.Interval != tc.h || p.RTT != tc.rtt {
			t.Errorf("%s: got %+v, want Et %v, K %d, h %v", name, p, tc.et, tc.k, tc.h)
		}
	}
}

func TestConfiguredValuesApplyUntilTunedAndAfterReset(t *testing.T) {
	tuner := newTuner(t, tuning.Config{MinSamples: 4})
	for range 2 {
		for id := range uint64(4) {
			if p := tuner.Params(epoch); p.Tuned || p.Timeout != time.Second {
				t.Fatalf("after %d samples: %+v", id, p)
			}
			tuner.AddID(id)
			tuner.AddRTT(ms)
		}
		if p := tuner.Params(epoch); !p.Tuned || p.K != 10 || p.Timeout != 55*ms { // so few say little about loss
			t.Fatalf("after 4 samples: %+v", p)
		}
		tuner.Reset()
	}
}

func TestTimeoutWaitsForTheLeadersPace(t *testing.T) {
	tuner := newTuner(t, tuning.Config{})
	feed(tuner, ms, 0, 0)
	p := tuner.Params(epoch)
	for interval, want := range map[time.Duration]time.Duration{ms: 50 * ms, p.Interval: 50 * ms, 80 * ms: 320 * ms, math.MaxInt64: time.Second} {
		if got := tuner.TimeoutAt(p, interval); got != want {
			t.Errorf("at an interval of %v, Et is %v, want %v", interval, got, want)
		}
	}
}

func TestLatenessOfADetourEndsWithIt(t *testing.T) {
	tuner := newTuner(t, tuning.Config{})
	feed(tuner, ms, 0, 0)
	tuner.AddLateness(epoch, 40*ms)
	tuner.Detour(true)
	tuner.AddLateness(epoch, 100*ms)
	tuner.Detour(true)
	during := tuner.Params(epoch).Timeout
	tuner.Detour(false)
	if after := tuner.Params(epoch).Timeout; during != 300*ms || after != 120*ms {
		t.Errorf("Et is %v on the detour and %v after it, want 300 ms and 120 ms", during, after)
	}
}

func TestLatenessIsRemembered(t *testing.T) {
	for name, tc := range map[string]struct {
		cfg         tuning.Config
		late, after time.Duration
		rttAfter    time.Duration
		want        time.Duration
	}{
		"three times a short one":       {late: 40 * ms, after: 4 * time.Minute, rttAfter: ms, want: 120 * ms},
		"a margin over a long one":      {late: 300 * ms, after: time.Minute, rttAfter: ms, want: 550 * ms},
		"for five minutes":              {late: 300 * ms, after: 5*time.Minute + time.Second, rttAfter: ms, want: 50 * ms},
		"but not an outage":             {late: time.Second, rttAfter: ms, want: 50 * ms},
		"nor a step to a longer path":   {late: 100 * ms, after: 3 * time.Second, rttAfter: 200 * ms, want: 200 * ms},
		"though it counts until proven": {late: 100 * ms, after: time.Second, rttAfter: 200 * ms, want: 300 * ms},
		"nor by the paper's rule":       {cfg: tuning.Paper(), late: 40 * ms, rttAfter: ms, want: ms},
	} {
		tuner := newTuner(t, tc.cfg)
		feed(tuner, ms, 0, 0)
		tuner.AddLateness(epoch, tc.late)
		if tc.rttAfter == ms {
			tuner.Reset() // the memory outlives a leader
		}
		feed(tuner, tc.rttAfter, 0, 0)
		if got := tuner.Params(epoch.Add(tc.after)).Timeout; got != tc.want {
			t.Errorf("%s: Et is %v, want %v", name, got, tc.want)
		}
	}
}

func TestBadConfigNamesTheField(t *testing.T) {
	for want, cfg := range map[string]tuning.Config{
		"Deviations is NaN":                {Deviations: math.NaN()},
		"Deviations is -1":                 {Deviations: -1},
		"Arrival is 1":                     {Arrival: 1},
		"MaxSamples is 20000":              {MaxSamples: 20_000},
		"MinSamples is 30":                 {MinSamples: 30, MaxSamples: 20},
		"FixedK is -1":                     {FixedK: -1},
		"negative":                         {Floor: -ms},
		"Floor (2ms) is above Ceiling":     {Floor: 2 * ms, Ceiling: ms},
		"Floor (2s) is above the ceiling":  {Floor: 2 * time.Second},
		"MinInterval (2ms) is above MaxIn": {MinInterval: 2 * ms, MaxInterval: ms},
	} {
		if _, err := tuning.New(cfg, time.Second); !errors.Is(err, tuning.ErrConfig) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func update(t *tuning.Tuner, id uint64) {
	t.AddID(id)
	t.AddRTT(100*ms + time.Duration(id%7)*ms)
	t.AddLateness(epoch, ms)
	t.Params(epoch)
}

func TestUpdateDoesNotAllocate(t *testing.T) {
	tuner, id := newTuner(t, tuning.Config{}), uint64(0)
	if allocs := testing.AllocsPerRun(1000, func() { id++; update(tuner, id) }); allocs != 0 {
		t.Errorf("%v allocations an update", allocs)
	}
}

// BenchmarkUpdate shows that the cost does not grow with the lists.
func BenchmarkUpdate(b *testing.B) {
	for _, samples := range []int{100, 10_000} {
		b.Run(fmt.Sprint("samples=", samples), func(b *testing.B) {
			tuner := newTuner(b, tuning.Config{MaxSamples: samples})
			b.ReportAllocs()
			for id := uint64(0); b.Loop(); id++ {
				update(tuner, id)
			}
		})
	}
}

func Example() {
	tuner, err := tuning.New(tuning.Config{}, time.Second)
	if err != nil {
		panic(err)
	}
	for id := range uint64(100) {
		tuner.AddID(id)
		tuner.AddRTT(100 * time.Millisecond)
	}
	p := tuner.Params(time.Now())
	fmt.Println("Et:", p.Timeout, "K:", p.K, "h:", p.Interval)
	// Output: Et: 100ms K: 3 h: 25ms
}

func TestPrimingTunesAtOnceUnlessTheRuleIsABaseline(t *testing.T) {
	const rtt = 70 * time.Millisecond
	for name, tc := range map[string]struct {
		cfg     tuning.Config
		samples int
		want    bool
	}{"default": {tuning.Config{}, 10, true}, "jitter only": {tuning.JitterOnly(), 10, true}, "too few": {tuning.Config{}, 9, false}, "paper": {tuning.Paper(), 10, false}} {
		tuner, err := tuning.New(tc.cfg, time.Second)
		if err != nil {
			t.Fatal(err)
		}
		tuner.Prime(slices.Repeat([]time.Duration{rtt}, tc.samples))
		tuner.AddID(1)
		first, _ := tuner.FirstInterval(rtt)
		if p := tuner.Params(time.Time{}); p.Tuned != tc.want || tc.want && (p.Interval != first || p.K != 6) {
			t.Errorf("%s: %+v, and the leader starts at %v", name, p, first)
		}
		if tuner.Reset(); tuner.Params(time.Time{}).Tuned {
			t.Errorf("%s: still tuned after Reset", name)
		}
	}
}
