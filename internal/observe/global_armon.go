//go:build armonmetrics || !hashicorpmetrics

package observe

import armon "github.com/armon/go-metrics"

// globalSink reports to armon/go-metrics, as raft v1.7 does without a tag. Later versions of raft report
// to hashicorp/go-metrics whatever the tags, so that gets the figures too while the first leads nowhere.
type globalSink struct{ fallback hashicorpSink }

func (s globalSink) SetGauge(key []string, value float32, labels []Label) {
	armon.SetGaugeWithLabels(key, value, convert[armon.Label](labels))
	if armonUnset() {
		s.fallback.SetGauge(key, value, labels)
	}
}

func (s globalSink) IncrCounter(key []string, delta float32, labels []Label) {
	armon.IncrCounterWithLabels(key, delta, convert[armon.Label](labels))
	if armonUnset() {
		s.fallback.IncrCounter(key, delta, labels)
	}
}

// armonUnset is asked each time, since a host may install its sink after Watch. The sink itself is hidden, but the
// configuration is zero until there is one. The lists of prefixes cannot be read, since UpdateFilter writes them.
func armonUnset() bool {
	global := armon.Default()
	return !global.FilterDefault && global.TimerGranularity == 0
}
