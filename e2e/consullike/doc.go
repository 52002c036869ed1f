// Package consullike tests example/consul-like from outside: real agent
// processes, driven by the real Consul client and by Chromium. It also holds
// both samples to the last release: their flags, the metrics, and an upgrade.
// Measurements of outages, beside stock raft and etcd, run only behind their flags.
//
// Run it with -count=1, since Go's test cache cannot see the agent's source.
package consullike
