package compared

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

// A source draws one run's value.
type source func(*rand.Rand) float64

func always(v float64) source { return func(*rand.Rand) float64 { return v } }

func between(least, most float64) source {
	return func(r *rand.Rand) float64 { return least + (most-least)*r.Float64() }
}

func sometimes(chance float64, then, otherwise source) source {
	return func(r *rand.Rand) float64 {
		if r.Float64() < chance {
			return then(r)
		}
		return otherwise(r)
	}
}

func TestRuleTellsADifferenceFromLuck(t *testing.T) {
	const comparisons = 500
	failover := between(1, 3)
	longTail := sometimes(0.3, between(8, 20), failover)
	for name, c := range map[string]struct {
		figure        figure
		plugin, stock source
		allowed       float64
		least, most   int // of the comparisons find the plugin worse
	}{
		"equal sides with random timers":       {outage, failover, failover, 0, 0, 0},
		"equal sides with a long tail":         {outage, longTail, longTail, 0, 0, 0},
		"equal sides that are often stuck":     {stuck, sometimes(0.4, always(1), always(0)), sometimes(0.4, always(1), always(0)), 0, 0, 0},
		"always slower, within the margin":     {outage, always(0.45), always(0), 0, 0, 0},
		"always slower, beyond the margin":     {outage, always(0.55), always(0), 0, comparisons, comparisons},
		"slower by what is allowed":            {outage, always(2.4), always(0), 2, 0, 0},
		"slower by more than is allowed":       {outage, always(2.6), always(0), 2, comparisons, comparisons},
		"always as slow as stock's rare worst": {outage, always(10), sometimes(0.1, always(10), failover), 0, 400, comparisons},
		"far slower in half of the runs":       {outage, sometimes(0.5, always(90), always(0)), failover, 0, 100, 300},
		"equal sides that are seldom stuck":    {stuck, sometimes(0.03, always(1), always(0)), sometimes(0.03, always(1), always(0)), 0, 0, 0},
		"stuck in one run of five":             {stuck, sometimes(0.2, always(1), always(0)), always(0), 0, 70, 130},
		"one more election":                    {elections, always(2), always(1), 0, 0, 0},
		"two more elections":                   {elections, always(2), always(0), 0, comparisons, comparisons},
		"three times the connections":          {connections, always(63), always(21), 0, 0, 0},
		"four times the connections":           {connections, always(84), always(21), 0, comparisons, comparisons},
		"four times the dials":                 {dials, always(400), always(100), 0, comparisons, comparisons},
	} {
		r, found := rand.New(rand.NewPCG(1, 2)), 0
		for range comparisons {
			found += len(compare(func(stock bool, _ int) run {
				value := c.plugin
				if stock {
					value = c.stock
				}
				return run{readings: []reading{{topic: topic{figure: c.figure}, value: value(r), allowed: map[allowance]float64{heldVote: c.allowed}}}}
			}).worse)
		}
		if found < c.least || found > c.most {
			t.Errorf("%s: worse in %d of %d comparisons, want %d to %d", name, found, comparisons, c.least, c.most)
		}
	}
}

func TestFisherAgreesWithTheLadyTastingTea(t *testing.T) {
	for right, want := range map[int]float64{4: 1.0 / 70, 3: 17.0 / 70, 0: 1} {
		if got := fisher(right, 4, 4-right, 4); math.Abs(got-want) > 1e-12 {
			t.Errorf("%d cups of four right: chance %v, want %v", right, got, want)
		}
	}
}

func TestOutageAddsUpTheLongGaps(t *testing.T) {
	r, now := &recorder{}, time.Now()
	for _, ago := range []time.Duration{9000 * ms, 5000 * ms, 4950 * ms, 2000 * ms} {
		r.commits = append(r.commits, commit{at: now.Add(-ago), usual: usualGap})
	}
	if got, want := r.outage(now.Add(-6*time.Second), now), (1000+2950+2000)*ms-3*usualGap; got != want {
		t.Errorf("outage = %v, want %v", got, want)
	}
}

func TestASeedFixesItsSchedule(t *testing.T) {
	for seed := range uint64(200) {
		if a, b := drawSchedule(seed).String(), drawSchedule(seed).String(); a != b {
			t.Fatalf("%s\nand then\n%s", a, b)
		}
	}
}
