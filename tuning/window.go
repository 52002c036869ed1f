package tuning

import (
	"math"
	"math/bits"
	"time"
)

// ring is a fixed-size list of the latest values, oldest first.
type ring struct {
	buf     []uint64
	head, n int
}

func (r *ring) at(i int) *uint64 { return &r.buf[(r.head+i)%len(r.buf)] }
func (r *ring) full() bool       { return r.n == len(r.buf) }
func (r *ring) push(v uint64)    { *r.at(r.n) = v; r.n++ }

func (r *ring) pop() uint64 {
	v := *r.at(0)
	r.head = (r.head + 1) % len(r.buf)
	r.n--
	return v
}

// rttWindow keeps its sums in integers, so that years of adding and removing
// samples leave no rounding error behind.
type rttWindow struct {
	ring
	sum     uint64
	squares uint128
}

func (w *rttWindow) add(rtt time.Duration) {
	if w.full() {
		old := w.pop()
		w.sum -= old
		w.squares = w.squares.sub(square(old))
	}
	v := uint64(rtt)
	w.push(v)
	w.sum += v
	w.squares = w.squares.add(square(v))
}

func (w *rttWindow) reset() { *w = rttWindow{ring: ring{buf: w.buf}} }

// stats returns the mean and the population standard deviation.
func (w *rttWindow) stats() (mean, deviation time.Duration) {
	if w.n == 0 {
		return 0, 0
	}
	n := uint64(w.n)
	spread := w.squares.times(n).sub(square(w.sum))
	return time.Duration(w.sum / n), time.Duration(math.Sqrt(spread.float()) / float64(n))
}

// recentSamples is enough samples to skip a spike, and few enough to follow a step soon.
const recentSamples = 4

// lately returns the least of the last few samples: the path's delay now,
// without the spikes.
func (w *rttWindow) lately() time.Duration {
	if w.n == 0 {
		return 0
	}
	least := *w.at(w.n - 1)
	for i := max(0, w.n-recentSamples); i < w.n; i++ {
		least = min(least, *w.at(i))
	}
	return time.Duration(least)
}

// idWindow holds the highest heartbeat IDs received, ascending and distinct.
type idWindow struct{ ring }

// add reports whether id was kept. It costs one step for each newer ID held.
func (w *idWindow) add(id uint64) bool {
	newer := 0
	for newer < w.n && *w.at(w.n - 1 - newer) > id {
		newer++
	}
	if newer < w.n && *w.at(w.n - 1 - newer) == id {
		return false
	}
	if w.full() {
		if newer == w.n {
			return false
		}
		w.pop()
	}
	w.push(id)
	for i := w.n - 1; i > w.n-1-newer; i-- {
		*w.at(i), *w.at(i - 1) = *w.at(i - 1), id
	}
	return true
}

// loss returns the share of IDs missing from the window's span, and the span.
func (w *idWindow) loss() (rate, span float64) {
	if w.n == 0 {
		return 0, 0
	}
	span = float64(*w.at(w.n - 1)-*w.at(0)) + 1
	return (span - float64(w.n)) / span, span
}

type uint128 struct{ hi, lo uint64 }

func square(v uint64) uint128 {
	hi, lo := bits.Mul64(v, v)
	return uint128{hi, lo}
}

func (a uint128) add(b uint128) uint128 {
	lo, carry := bits.Add64(a.lo, b.lo, 0)
	return uint128{a.hi + b.hi + carry, lo}
}

func (a uint128) sub(b uint128) uint128 {
	lo, borrow := bits.Sub64(a.lo, b.lo, 0)
	return uint128{a.hi - b.hi - borrow, lo}
}

func (a uint128) times(n uint64) uint128 {
	hi, lo := bits.Mul64(a.lo, n)
	return uint128{a.hi*n + hi, lo}
}

func (a uint128) float() float64 { return float64(a.hi)*0x1p64 + float64(a.lo) }
