//go:build armonmetrics || !hashicorpmetrics

package telemetry

import metrics "github.com/armon/go-metrics"

type globalLabel = metrics.Label

var setGlobalGauge, incrGlobalCounter = metrics.SetGaugeWithLabels, metrics.IncrCounterWithLabels
