// Package telemetry collects what raft and the plugin report through
// go-metrics, and shows it as Consul's JSON or as Prometheus text.
package telemetry

import (
	"time"

	metrics "github.com/armon/go-metrics"
)

// prefix begins the name of each metric.
const prefix = "consul"

// Telemetry holds the metrics of this process.
type Telemetry struct {
	recent *metrics.InmemSink
	totals *totals
}

// Install makes a Telemetry the destination of go-metrics' global functions,
// which both raft and the plugin use.
func Install() (*Telemetry, error) {
	t := &Telemetry{recent: metrics.NewInmemSink(10*time.Second, time.Minute), totals: newTotals()}
	conf := metrics.DefaultConfig(prefix)
	conf.EnableHostname = false
	// Collecting these stops the world, which a tuned leader should not do.
	conf.EnableRuntimeMetrics = false
	_, err := metrics.NewGlobal(conf, metrics.FanoutSink{t.recent, t.totals})
	return t, err
}

// Summary returns the last complete ten seconds, or the first while they last.
func (t *Telemetry) Summary() (metrics.MetricsSummary, error) {
	shown, err := t.recent.DisplayMetrics(nil, nil)
	summary, _ := shown.(metrics.MetricsSummary)
	return summary, err
}

// Prometheus returns all metrics in Prometheus' text format, version 0.0.4.
func (t *Telemetry) Prometheus() []byte { return t.totals.text() }
