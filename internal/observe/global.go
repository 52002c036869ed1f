package observe

import hashicorp "github.com/hashicorp/go-metrics"

// hashicorpSink is the global sink of hashicorp/go-metrics. The two files that declare globalSink have the build tags
// of go-metrics/compat, through which raft v1.7 reports. They do not import that package, since later versions lack it.
type hashicorpSink struct{}

func (hashicorpSink) SetGauge(key []string, value float32, labels []Label) {
	hashicorp.SetGaugeWithLabels(key, value, convert[hashicorp.Label](labels))
}

func (hashicorpSink) IncrCounter(key []string, delta float32, labels []Label) {
	hashicorp.IncrCounterWithLabels(key, delta, convert[hashicorp.Label](labels))
}

func convert[L ~struct{ Name, Value string }](labels []Label) (converted []L) {
	for _, label := range labels {
		converted = append(converted, L(label))
	}
	return converted
}
