package stats

import (
	"math"
	"math/rand/v2"
	"testing"
)

func TestStudentMatchesTheTables(t *testing.T) {
	for freedom, want := range map[int]float64{1: 12.706, 7: 2.365, 8: 2.306, 15: 2.131, 30: 2.042, 1000: 1.962} {
		if got := student(freedom); !(math.Abs(got-want) < 0.001) {
			t.Errorf("%d degrees of freedom give %v, want %v", freedom, got, want)
		}
	}
}

func TestRatioOfKnownValues(t *testing.T) {
	// In powers of two the mean is 1 and the deviation 1.
	got, spread := Ratio([]float64{1, 2, 4}), math.Pow(2, 4.303/math.Sqrt(3))
	if !(math.Abs(got.Value-2)+math.Abs(got.Low-2/spread)+math.Abs(got.High-2*spread) < 1e-9) {
		t.Errorf("got %+v, want 2 within a factor of %v", got, spread)
	}
	if one := Ratio([]float64{1}); one.Value != 1 || !math.IsNaN(one.Low) || !math.IsNaN(one.High) {
		t.Errorf("one ratio gives %+v, want no bounds", one)
	}
	if none := Ratio(nil); !math.IsNaN(none.Value) {
		t.Errorf("no ratio gives %+v", none)
	}
}

func TestRatioCoversTheTruth19TimesIn20(t *testing.T) {
	const truth, samples = 0.9, 4000
	random := rand.New(rand.NewPCG(1, 2))
	for _, rounds := range []int{2, 5, 16} {
		covered, ratios := 0, make([]float64, rounds)
		for range samples {
			for i := range ratios {
				ratios[i] = truth * math.Exp(0.2*random.NormFloat64())
			}
			if got := Ratio(ratios); got.Low <= truth && truth <= got.High {
				covered++
			}
		}
		if share := float64(covered) / samples; math.Abs(share-0.95) > 0.012 {
			t.Errorf("with %d rounds it covers %v", rounds, share)
		}
	}
}
