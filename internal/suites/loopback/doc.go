// Package loopback holds only tests. They run whole groups on real sockets and the real
// clock, set up in the ways that programs which embed raft set theirs up.
package loopback
