package observe

// globalSink reports where raft does. The two files that it relies on have the build tags of
// go-metrics/compat, which raft uses. They do not import that package, since a host may
// move to a version of go-metrics without it.
type globalSink struct{}

func (globalSink) SetGauge(key []string, value float32, labels []Label) {
	setGlobalGauge(key, value, globalLabels(labels))
}

func (globalSink) IncrCounter(key []string, delta float32, labels []Label) {
	incrGlobalCounter(key, delta, globalLabels(labels))
}

func globalLabels(labels []Label) []globalLabel {
	converted := make([]globalLabel, len(labels))
	for i, label := range labels {
		converted[i] = globalLabel(label)
	}
	return converted
}
