//go:build hashicorpmetrics && !armonmetrics

package observe

import metrics "github.com/hashicorp/go-metrics"

type globalLabel = metrics.Label

var setGlobalGauge, incrGlobalCounter = metrics.SetGaugeWithLabels, metrics.IncrCounterWithLabels
