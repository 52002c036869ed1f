package dynatune

// CollectMetrics gives sink every metric once, before it returns, for hosts whose metrics are
// scraped. Each counter is raised by its whole count, so the sink should be a new one.
// [Config.Metrics] is not affected.
func (t *Transport) CollectMetrics(sink MetricSink) {
	_, report := t.status()
	t.monitor.Totals(sink, report)
}
