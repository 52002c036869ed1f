// Package interop tests the plugin against code that others wrote for
// hashicorp/raft: the autopilot of Consul, Nomad and Vault above it, and a gRPC
// transport and the log store raft-wal below it.
package interop
