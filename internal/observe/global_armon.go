//go:build armonmetrics || !hashicorpmetrics

package observe

import metrics "github.com/armon/go-metrics"

type globalLabel = metrics.Label

var setGlobalGauge, incrGlobalCounter = metrics.SetGaugeWithLabels, metrics.IncrCounterWithLabels
