// Package interop tests the plugin against code that others wrote for
// hashicorp/raft: the autopilot of Consul, Nomad and Vault above it, and a gRPC
// transport below it.
package interop
