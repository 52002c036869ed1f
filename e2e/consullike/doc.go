// Package consullike tests example/consul-like from outside: real agent
// processes, driven by the real Consul client and by Chromium.
//
// Run it with -count=1, since Go's test cache cannot see the agent's source.
package consullike
