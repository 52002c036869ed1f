// Package stats holds the few statistics that the reports need. Each is NaN
// for a sample that is too small to have it.
package stats

import (
	"math"
	"slices"
	"time"
)

// Millis returns d in milliseconds.
func Millis(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// Sum returns the total.
func Sum(xs []float64) (sum float64) {
	for _, x := range xs {
		sum += x
	}
	return sum
}

// Mean returns the arithmetic mean.
func Mean(xs []float64) float64 { return Sum(xs) / float64(len(xs)) }

// Margin returns the half-width of the mean's 95% confidence interval, by the
// normal approximation.
func Margin(xs []float64) float64 { return 1.96 * standardError(xs) }

func standardError(xs []float64) float64 {
	mean, n := Mean(xs), float64(len(xs))
	var squares float64
	for _, x := range xs {
		squares += (x - mean) * (x - mean)
	}
	return math.Sqrt(squares / (n - 1) / n)
}

// Quantile returns the least value that at least the share q of the sample does
// not exceed. It is always a value that was measured.
func Quantile(xs []float64, q float64) float64 {
	if len(xs) == 0 {
		return math.NaN()
	}
	rank := int(math.Ceil(q*float64(len(xs)) - 1e-9))
	return slices.Sorted(slices.Values(xs))[max(rank, 1)-1]
}

// Median returns the middle value, or the mean of the middle two.
func Median(xs []float64) float64 {
	if len(xs) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(xs))
	return (sorted[(len(xs)-1)/2] + sorted[len(xs)/2]) / 2
}

// Settled returns the index from which the series stays within the given share
// of its last value.
func Settled(series []float64, share float64) int {
	i := len(series)
	for i > 0 && math.Abs(series[i-1]-series[len(series)-1]) <= share*series[len(series)-1] {
		i--
	}
	return i
}
