//go:build hashicorpmetrics && !armonmetrics

package observe

type globalSink = hashicorpSink
