// Package kernel runs example/consul-like in Linux network namespaces, with the plugin and
// with stock raft, and harms the hosts and the network between them. It measures the time
// without a commit, and checks that what the clients saw is linearizable.
//
// The tests that need namespaces run only with -kernel, which `make kernel` passes.
// README.md has the method and the figures.
package kernel
