// Package outage holds only tests. They hold simulated clusters to the target of
// every outage in the catalog, internal/testkit/outages.
package outage
