package stats

import (
	"math"
	"slices"
	"testing"
)

func TestStatisticsMatchKnownValues(t *testing.T) {
	xs := []float64{9, 2, 4, 5, 4, 7, 4, 5}
	var hundred []float64
	for i := range 100 {
		hundred = append(hundred, float64(100-i))
	}
	for name, tc := range map[string]struct{ got, want float64 }{
		"mean":        {Mean(xs), 5},
		"margin":      {Margin(xs), 1.96 * math.Sqrt(32.0/7/8)},
		"even median": {Median(xs), 4.5},
		"odd median":  {Median(xs[:3]), 4},
		"least":       {Quantile(xs, 0), 2},
		"greatest":    {Quantile(xs, 1), 9},
		"p99 of 8":    {Quantile(xs, 0.99), 9},
		"p99 of 100":  {Quantile(hundred, 0.99), 99},
		"p7 of 100":   {Quantile(hundred, 0.07), 7}, // 0.07 × 100 rounds to above 7
	} {
		if !(math.Abs(tc.got-tc.want) < 1e-9) {
			t.Errorf("%s is %v, want %v", name, tc.got, tc.want)
		}
	}
	if slices.IsSorted(xs) {
		t.Error("the sample was sorted in place")
	}
}

func TestTooFewValues(t *testing.T) {
	for name, got := range map[string]float64{
		"mean": Mean(nil), "median": Median(nil), "quantile": Quantile(nil, 0.5), "margin": Margin(nil), "margin of one": Margin([]float64{1}),
	} {
		if !math.IsNaN(got) {
			t.Errorf("%s is %v, want NaN", name, got)
		}
	}
}

func TestSettledFindsWhereASeriesSettles(t *testing.T) {
	for _, tc := range []struct {
		series []float64
		want   int
	}{
		{nil, 0},
		{[]float64{80, 120, 100}, 0},
		{[]float64{50, 79, 90, 100}, 2},
		{[]float64{50, 100, 300, 110, 100}, 3}, // passing through is not settling
	} {
		if got := Settled(tc.series, 0.2); got != tc.want {
			t.Errorf("%v settles at %d, want %d", tc.series, got, tc.want)
		}
	}
}
