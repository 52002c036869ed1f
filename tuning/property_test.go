package tuning_test

import (
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/seeded"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// naive is the paper's rule as the paper states it: two plain lists.
type naive struct {
	size int
	rtts []float64
	ids  []uint64
}

func (n *naive) add(id uint64, rtt time.Duration) {
	n.rtts = append(n.rtts, float64(rtt))
	n.rtts = n.rtts[max(0, len(n.rtts)-n.size):]
	n.ids = slices.Compact(slices.Sorted(slices.Values(append(n.ids, id))))
	n.ids = n.ids[max(0, len(n.ids)-n.size):]
}

func (n *naive) params(s, x float64) (et, loss float64, k int) {
	var mean, variance float64
	for _, rtt := range n.rtts {
		mean += rtt / float64(len(n.rtts))
	}
	for _, rtt := range n.rtts {
		variance += (rtt - mean) * (rtt - mean) / float64(len(n.rtts))
	}
	loss = 1 - float64(len(n.ids))/float64(n.ids[len(n.ids)-1]-n.ids[0]+1)
	for k = 1; 1-math.Pow(loss, float64(k)) < x-1e-12; {
		k++
	}
	return mean + s*math.Sqrt(variance), loss, k
}

func durations(least, most time.Duration) *rapid.Generator[time.Duration] {
	return rapid.Map(rapid.Int64Range(int64(least), int64(most)), func(d int64) time.Duration { return time.Duration(d) })
}

func TestPaperMatchesItsFormulas(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		cfg := tuning.Paper()
		cfg.MaxSamples = rapid.IntRange(1, 30).Draw(t, "size")
		cfg.MinSamples = rapid.IntRange(1, cfg.MaxSamples).Draw(t, "least")
		cfg.Deviations = rapid.Float64Range(0.5, 5).Draw(t, "s")
		cfg.Arrival = rapid.SampledFrom([]float64{0.9, 0.99, 0.999}).Draw(t, "x")
		tuner, err := tuning.New(cfg, time.Hour)
		if err != nil {
			t.Fatal(err)
		}
		model, id := naive{size: cfg.MaxSamples}, uint64(1000)
		// Steps of 0 repeat an ID, negative ones reorder, and long ones lose some.
		for _, step := range rapid.SliceOfN(rapid.IntRange(-4, 6), 1, 150).Draw(t, "steps") {
			id += uint64(step)
			rtt := durations(time.Microsecond, time.Minute).Draw(t, "rtt")
			tuner.AddID(id)
			tuner.AddRTT(rtt)
			model.add(id, rtt)

			got := tuner.Params(epoch)
			et, loss, k := model.params(cfg.Deviations, cfg.Arrival)
			if tuned := len(model.ids) >= cfg.MinSamples; got.Tuned != tuned || math.Abs(got.Loss-loss) > 1e-9 {
				t.Fatalf("got %+v, want tuned %v and loss %v", got, tuned, loss)
			}
			if got.Tuned && (math.Abs(float64(got.Timeout)-et) > 10 || got.K != k || got.Interval != got.Timeout/time.Duration(k)) {
				t.Fatalf("got %+v, want Et %v and K %d", got, time.Duration(et), k)
			}
		}
	})
}

func TestGuardsHoldForAnySamples(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		cfg := rapid.SampledFrom([]tuning.Config{{}, tuning.JitterOnly()}).Draw(t, "rule")
		timeout := durations(100*ms, 10*time.Second).Draw(t, "timeout")
		cfg.MinSamples = 2
		tuner, err := tuning.New(cfg, timeout)
		if err != nil {
			t.Fatal(err)
		}
		now, wild := epoch, rapid.OneOf(durations(0, 300*ms), durations(math.MinInt64, math.MaxInt64))
		t.Repeat(map[string]func(*rapid.T){
			"rtt":      func(t *rapid.T) { tuner.AddRTT(wild.Draw(t, "rtt")) },
			"id":       func(t *rapid.T) { tuner.AddID(rapid.OneOf(rapid.Uint64Max(40), rapid.Uint64()).Draw(t, "id")) },
			"lateness": func(t *rapid.T) { tuner.AddLateness(now, wild.Draw(t, "late")) },
			"wait":     func(t *rapid.T) { now = now.Add(durations(0, time.Hour).Draw(t, "wait")) },
			"": func(t *rapid.T) {
				p := tuner.Params(now)
				if p.Timeout < 50*ms || p.Timeout > timeout || p.Interval < 5*ms || p.Interval > 80*ms || p.Loss < 0 || p.Loss > 1 {
					t.Fatalf("out of bounds: %+v", p)
				}
				if p.Tuned && p.Timeout < timeout && time.Duration(p.K)*p.Interval >= p.Timeout {
					t.Fatalf("the Kth heartbeat is not due before the deadline: %+v", p)
				}
			},
		})
	})
}
