package tuning

import (
	"cmp"
	"math"
	"time"
)

const (
	// A path that is not tuned gets this many heartbeats in a time-out, as in raft.
	idleBeats = 10
	// The loss rate is taken to be at most maxLoss, since no K is enough for total loss.
	maxLoss = 1 - 1e-6
	// roundingSlack keeps rounding from making log_0.1(0.001) come out as 4.
	roundingSlack = 1e-9
	// The bound on the loss rate lies this many standard errors up, which gives about 97.5% confidence.
	standardErrors = 2
)

// Params are the tuned values for one path, and the measurements behind them.
type Params struct {
	// Tuned is false while Timeout and Interval are the configured values.
	Tuned bool
	// Timeout is Et: the silence after which the leader is suspected.
	Timeout time.Duration
	// Interval is h: how often the leader should send a heartbeat.
	Interval time.Duration
	// K is how many heartbeats are due within Timeout.
	K int
	// RTT and Deviation are the mean and standard deviation of the round trip.
	RTT, Deviation time.Duration
	// Loss is the measured share of heartbeats lost, from 0 to 1.
	Loss float64
}

// A Tuner tunes one path. It is not safe for concurrent use. None of its
// methods allocates, and each takes at most two passes over the samples.
type Tuner struct {
	cfg      Config
	timeout  time.Duration
	rtts     rttWindow
	ids      idWindow
	lateness lateness
	primed   bool // the round trips have had a head start on the IDs

	detour bool
	usual  lateness // as it was when the detour began
}

// New returns a Tuner. The configured timeout is Et until there are enough
// samples, and its upper bound afterwards.
func New(cfg Config, timeout time.Duration) (*Tuner, error) {
	if err := cfg.validate(timeout); err != nil {
		return nil, err
	}
	cfg = cfg.withDefaults()
	return &Tuner{cfg: cfg, timeout: timeout, rtts: make(rttWindow, 0, cfg.MaxSamples), ids: make(idWindow, 0, cfg.MaxSamples)}, nil
}

// SetTimeout changes the configured time-out. It must be positive.
func (t *Tuner) SetTimeout(timeout time.Duration) { t.timeout = timeout }

// AddRTT records a round-trip time, clamped to between zero and a minute.
func (t *Tuner) AddRTT(rtt time.Duration) { t.rtts = t.rtts.with(min(max(rtt, 0), maxRTT)) }

// AddID records the arrival of a heartbeat. The leader numbers them
// consecutively; they may arrive in any order. AddID returns false for a
// duplicate, and for an ID too old to count.
func (t *Tuner) AddID(id uint64) bool {
	ids, kept := t.ids.with(id)
	t.ids = ids
	return kept
}

// AddLateness records that a live leader was heard late, by more than the
// expected loss explains. Et then covers a multiple of the lateness for five minutes,
// across [Tuner.Reset]. Lateness of a second or more is an outage, and is ignored.
func (t *Tuner) AddLateness(now time.Time, late time.Duration) {
	if late > 0 && late < maxLateness {
		t.lateness.add(now, late, t.rtts.lately())
	}
}

// Detour says whether heartbeats now take another way than their usual one. Lateness that
// is recorded on a detour is forgotten when it ends, since it says nothing of the usual way.
func (t *Tuner) Detour(on bool) {
	switch {
	case on && !t.detour:
		t.usual = t.lateness
	case !on && t.detour:
		t.lateness = t.usual
	}
	t.detour = on
}

// Prime starts a path from round trips that were measured before its first heartbeat,
// so that it is tuned at once. Loss is taken to be as high as that many samples could
// hide. Prime does nothing with fewer than MinSamples, or under [Paper] and [Fixed].
func (t *Tuner) Prime(rtts []time.Duration) {
	t.primed = t.cfg.guarded() && len(rtts) >= t.cfg.MinSamples
	if t.primed {
		for _, rtt := range rtts {
			t.AddRTT(rtt)
		}
	}
}

// FirstInterval returns the h at which a leader starts on a path with the given round
// trip: the one that a primed follower will ask for, which soon gives samples to one
// that has none. It reports false for [Paper] and [Fixed], which start at IdleInterval.
func (t *Tuner) FirstInterval(rtt time.Duration) (time.Duration, bool) {
	if !t.cfg.guarded() {
		return t.IdleInterval(), false
	}
	if t.cfg.rule == jitterOnly {
		rtt = 0
	}
	return min(t.BoundInterval(t.bound(rtt)/t.slots(t.beats(0, 0))), t.IdleInterval()), true
}

// Reset discards the samples and so restores the configured values. Call it
// when the leader changes and when standing for election.
func (t *Tuner) Reset() {
	t.rtts, t.ids, t.primed = t.rtts[:0], t.ids[:0], false
}

// Params returns the values to use at the given time.
func (t *Tuner) Params(now time.Time) Params {
	p := Params{Timeout: t.timeout, Interval: t.IdleInterval(), K: idleBeats}
	p.RTT, p.Deviation = t.rtts.stats()
	var span float64
	p.Loss, span = t.ids.loss()
	t.lateness.advance(now, t.rtts.lately())
	measured := t.primed || min(len(t.rtts), len(t.ids)) >= t.cfg.MinSamples
	if t.cfg.rule == fixed || !measured {
		return p
	}

	p.Tuned, p.K = true, t.beats(p.Loss, span)
	p.Timeout = time.Duration(t.cfg.Deviations * float64(p.Deviation))
	if t.cfg.rule != jitterOnly {
		p.Timeout += p.RTT
	}
	p.Timeout = t.bound(p.Timeout)
	p.Interval = t.BoundInterval(p.Timeout / t.slots(p.K))
	// h stays as it is: more heartbeats would not shorten a delay.
	if t.cfg.guarded() {
		p.Timeout = t.bound(max(p.Timeout, t.lateness.cover()))
	}
	p.Timeout = t.TimeoutAt(p, p.Interval)
	return p
}

// beats returns K for a loss rate that was measured over span heartbeats.
func (t *Tuner) beats(loss, span float64) int {
	switch {
	case t.cfg.FixedK > 0:
		return t.cfg.FixedK
	case t.cfg.guarded():
		return min(beatsNeeded(upperBound(loss, max(span, float64(t.cfg.MinSamples))), t.cfg.Arrival), maxK)
	}
	return beatsNeeded(loss, t.cfg.Arrival)
}

// TimeoutAt returns the Et that is safe while the leader sends at the given
// interval, which may still be longer than the one that p asks for.
func (t *Tuner) TimeoutAt(p Params, interval time.Duration) time.Duration {
	if !p.Tuned {
		return p.Timeout
	}
	needed := min(float64(interval)*float64(t.slots(p.K)), float64(t.timeout))
	return t.bound(max(p.Timeout, time.Duration(needed)))
}

// IdleInterval returns h for a path that is not tuned.
func (t *Tuner) IdleInterval() time.Duration { return t.BoundInterval(t.timeout / idleBeats) }

// BoundInterval clamps h, such as one that a peer asks for, to the settings.
func (t *Tuner) BoundInterval(h time.Duration) time.Duration {
	h = min(h, cmp.Or(t.cfg.MaxInterval, h))
	return min(max(h, t.cfg.MinInterval), t.timeout)
}

func (t *Tuner) bound(timeout time.Duration) time.Duration {
	return min(max(timeout, t.cfg.Floor), cmp.Or(t.cfg.Ceiling, t.timeout), t.timeout)
}

// slots returns how many intervals make up Et. The guarded rules add one, so
// that the Kth heartbeat is due before the deadline and not on it.
func (t *Tuner) slots(k int) time.Duration {
	if t.cfg.guarded() {
		k++
	}
	return time.Duration(k)
}

// beatsNeeded returns the least K for which 1 − loss^K ≥ arrival.
func beatsNeeded(loss, arrival float64) int {
	if loss <= 0 {
		return 1
	}
	k := math.Ceil(math.Log1p(-arrival)/math.Log(min(loss, maxLoss)) - roundingSlack)
	return max(1, int(k))
}

// upperBound returns Wilson's upper bound, at standardErrors, for a rate
// seen in n trials. No loss in 100 does not show that the rate is below 0.001.
func upperBound(rate, n float64) float64 {
	const z = standardErrors
	return (rate + z*z/(2*n) + z*math.Sqrt(rate*(1-rate)/n+z*z/(4*n*n))) / (1 + z*z/n)
}
