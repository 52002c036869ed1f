// Package tuning turns heartbeat measurements into a failure time-out (Et) and
// a heartbeat interval (h), by the Dynatune method:
//
//	Et = μ + sσ          μ and σ: mean and deviation of the round-trip time
//	K  = ⌈log_p(1−x)⌉    p: loss rate; x: wanted chance that one of K arrives
//	h  = Et / K
//
// [Paper] is that rule exactly. The zero [Config] adds the guards that a real
// machine needs. The package has no clock, I/O or goroutine.
package tuning

import (
	"cmp"
	"errors"
	"fmt"
	"time"
)

// ErrConfig is wrapped by every error that describes a bad [Config].
var ErrConfig = errors.New("invalid tuning configuration")

const (
	// The paper's s and x.
	defaultDeviations = 2
	defaultArrival    = 0.999
	// Without the mean in Et, the deviations alone must cover the jitter.
	jitterOnlyDeviations = 4
	// Ten samples give a first estimate soon, and a hundred a steady one.
	defaultMinSamples = 10
	defaultMaxSamples = 100

	defaultFloor       = 50 * time.Millisecond
	defaultMinInterval = 5 * time.Millisecond
	// A window of 100 samples is then renewed in 8 s, however long Et is.
	defaultMaxInterval = 80 * time.Millisecond

	maxSamples = 10_000
	maxK       = 1000
	maxRTT     = time.Minute
)

type rule uint8

const (
	guarded rule = iota
	paper
	jitterOnly
	fixed
)

// Config selects a rule and its settings. The zero value is the default rule,
// and a zero field takes its default. Presets may be adjusted field by field.
type Config struct {
	// Deviations is s, the number of standard deviations of the round-trip
	// time that Et covers. Default 2.
	Deviations float64
	// Arrival is x, the wanted chance that at least one heartbeat arrives
	// within Et. Default 0.999.
	Arrival float64
	// MinSamples is how many samples tuning waits for. Default 10.
	MinSamples int
	// MaxSamples is how many of the latest samples count. Default 100, at
	// most 10,000.
	MaxSamples int
	// Floor is the least Et. Default 50 ms, or the ceiling if that is lower.
	Floor time.Duration
	// Ceiling is the greatest Et. The configured time-out, which is the
	// default, always bounds it.
	Ceiling time.Duration
	// MinInterval and MaxInterval bound h. Defaults 5 ms and 80 ms.
	MinInterval, MaxInterval time.Duration
	// FixedK, if set, is used as K whatever the loss rate. At most 1000.
	FixedK int

	rule rule
}

// Paper returns the rule of the Dynatune paper with no guard: no margin at zero
// loss, no default floor or bounds on h, and no memory of lateness. It is a
// baseline for measurements, too sharp for production.
func Paper() Config { return Config{rule: paper} }

// JitterOnly returns the default rule without the mean round-trip time in Et.
// The silence between two heartbeats depends on jitter and loss, not on
// distance, so far peers are watched as closely as near ones. The price is a
// LAN's rate of heartbeats on every link.
func JitterOnly() Config { return Config{Deviations: jitterOnlyDeviations, rule: jitterOnly} }

// Fixed returns a rule that measures but never tunes: Et stays the configured
// time-out and h a tenth of it.
func Fixed() Config { return Config{rule: fixed} }

func (c Config) withDefaults() Config {
	c.Deviations = cmp.Or(c.Deviations, defaultDeviations)
	c.Arrival = cmp.Or(c.Arrival, defaultArrival)
	c.MinSamples = cmp.Or(c.MinSamples, min(defaultMinSamples, cmp.Or(c.MaxSamples, defaultMinSamples)))
	c.MaxSamples = cmp.Or(c.MaxSamples, max(defaultMaxSamples, c.MinSamples))
	if c.guarded() {
		c.Floor = cmp.Or(c.Floor, defaultFloor)
		c.MinInterval = cmp.Or(c.MinInterval, min(defaultMinInterval, cmp.Or(c.MaxInterval, defaultMinInterval)))
		c.MaxInterval = cmp.Or(c.MaxInterval, max(defaultMaxInterval, c.MinInterval))
	}
	return c
}

func (c Config) guarded() bool { return c.rule == guarded || c.rule == jitterOnly }

func (c Config) validate(timeout time.Duration) error {
	bad := func(format string, args ...any) error {
		return fmt.Errorf("%w: %s", ErrConfig, fmt.Sprintf(format, args...))
	}
	d := c.withDefaults()
	switch {
	case timeout <= 0:
		return bad("the configured time-out is %v; it must be positive", timeout)
	case !(d.Deviations > 0 && d.Deviations <= 1000):
		return bad("Deviations is %v; set it above 0 and at most to 1000, or to 0 for the default", c.Deviations)
	case !(d.Arrival > 0 && d.Arrival < 1):
		return bad("Arrival is %v; set a probability between 0 and 1, such as 0.999", c.Arrival)
	case d.MaxSamples < 1 || d.MaxSamples > maxSamples:
		return bad("MaxSamples is %d; set it between 1 and %d", d.MaxSamples, maxSamples)
	case d.MinSamples < 1 || d.MinSamples > d.MaxSamples:
		return bad("MinSamples is %d; set it between 1 and MaxSamples (%d)", d.MinSamples, d.MaxSamples)
	case c.FixedK < 0 || c.FixedK > maxK:
		return bad("FixedK is %d; set it between 1 and %d, or to 0 to follow the loss rate", c.FixedK, maxK)
	case min(c.Floor, c.Ceiling, c.MinInterval, c.MaxInterval) < 0:
		return bad("one of Floor, Ceiling, MinInterval and MaxInterval is negative; use 0 for the default")
	case c.Ceiling > 0 && c.Floor > c.Ceiling:
		return bad("Floor (%v) is above Ceiling (%v); lower Floor or raise Ceiling", c.Floor, c.Ceiling)
	case c.Floor > timeout:
		return bad("Floor (%v) is above the ceiling, which is the configured time-out (%v); lower Floor or raise the time-out", c.Floor, timeout)
	case c.MaxInterval > 0 && c.MinInterval > c.MaxInterval:
		return bad("MinInterval (%v) is above MaxInterval (%v); lower one or raise the other", c.MinInterval, c.MaxInterval)
	}
	return nil
}
