// Package vaultlike holds a small host that is shaped like Vault, with and without the plugin,
// and tests it as its client sees it. README.md describes the host and the measurement.
package vaultlike
