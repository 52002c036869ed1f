//go:build hashicorpmetrics && !armonmetrics

package telemetry

import metrics "github.com/hashicorp/go-metrics"

type globalLabel = metrics.Label

var setGlobalGauge, incrGlobalCounter = metrics.SetGaugeWithLabels, metrics.IncrCounterWithLabels
