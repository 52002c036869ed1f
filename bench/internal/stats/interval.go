package stats

import "math"

// An Interval is an estimate with its 95% confidence interval.
type Interval struct{ Value, Low, High float64 }

// Ratio returns the geometric mean of independent ratios. It works on their logarithms,
// so that swapping the two sides inverts the result. One ratio gives no bounds.
func Ratio(ratios []float64) Interval {
	logs := make([]float64, len(ratios))
	for i, ratio := range ratios {
		logs[i] = math.Log(ratio)
	}
	mean, margin := Mean(logs), student(len(logs)-1)*standardError(logs)
	return Interval{math.Exp(mean), math.Exp(mean - margin), math.Exp(mean + margin)}
}

// student returns the 97.5th percentile of Student's t distribution.
func student(freedom int) float64 {
	few := []float64{math.NaN(), 12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365}
	if freedom < len(few) {
		return few[max(freedom, 0)]
	}
	// The Cornish-Fisher expansion, which from here on is right to 0.001.
	n := float64(freedom)
	return 1.95996 + 2.37227/n + 2.8225/(n*n) + 2.5558/(n*n*n)
}
