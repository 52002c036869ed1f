package telemetry

// Totals sends a sink each gauge, and each counter's whole count. Any goroutine may call it.
func (m *Monitor) Totals(sink Sink, s Status) {
	fresh := New(sink, m.labels, m.log)
	fresh.fallbacks.Store(m.Fallbacks())
	fresh.emit(s)
}
