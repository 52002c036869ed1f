package tuning

import (
	"math"
	"slices"
	"time"
)

// An rttWindow holds the latest round trips, oldest first. Its capacity is its size.
type rttWindow []time.Duration

func (w rttWindow) with(rtt time.Duration) rttWindow {
	if len(w) == cap(w) {
		w = slices.Delete(w, 0, 1)
	}
	return append(w, rtt)
}

// stats returns the mean and the population standard deviation.
func (w rttWindow) stats() (mean, deviation time.Duration) {
	if len(w) == 0 {
		return 0, 0
	}
	var sum time.Duration
	for _, rtt := range w {
		sum += rtt
	}
	mean = sum / time.Duration(len(w))
	var squares float64
	for _, rtt := range w {
		off := float64(rtt - mean)
		squares += off * off
	}
	return mean, time.Duration(math.Sqrt(squares / float64(len(w))))
}

// recentSamples is enough samples to skip a spike, and few enough to follow a step soon.
const recentSamples = 4

// lately returns the least of the last few samples: the path's delay now,
// without the spikes.
func (w rttWindow) lately() time.Duration {
	if len(w) == 0 {
		return 0
	}
	return slices.Min(w[max(0, len(w)-recentSamples):])
}

// An idWindow holds the highest heartbeat IDs received, ascending and distinct. Its capacity is its size.
type idWindow []uint64

// with also reports whether id was kept.
func (w idWindow) with(id uint64) (idWindow, bool) {
	i, duplicate := slices.BinarySearch(w, id)
	full := len(w) == cap(w)
	if duplicate || full && i == 0 {
		return w, false
	}
	if full {
		w, i = slices.Delete(w, 0, 1), i-1
	}
	return slices.Insert(w, i, id), true
}

// loss returns the share of IDs missing from the window's span, and the span.
func (w idWindow) loss() (rate, span float64) {
	if len(w) == 0 {
		return 0, 0
	}
	span = float64(w[len(w)-1]-w[0]) + 1
	return (span - float64(len(w))) / span, span
}
