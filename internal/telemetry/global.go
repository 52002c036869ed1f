package telemetry

import metrics "github.com/armon/go-metrics"

type globalSink struct{}

func (globalSink) SetGauge(key []string, value float32, labels []Label) {
	metrics.SetGaugeWithLabels(key, value, armonLabels(labels))
}

func (globalSink) IncrCounter(key []string, delta float32, labels []Label) {
	metrics.IncrCounterWithLabels(key, delta, armonLabels(labels))
}

func armonLabels(labels []Label) []metrics.Label {
	converted := make([]metrics.Label, len(labels))
	for i, label := range labels {
		converted[i] = metrics.Label(label)
	}
	return converted
}
