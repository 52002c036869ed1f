// Package sched is how the simulator makes a node's timers late. Virtual time
// has one clock for all nodes, so a node must ask whether it may run.
package sched

import "net"

// Of returns what a node calls each time that one of its timers has fired. On a
// real socket that does nothing.
func Of(conn net.PacketConn) (awaitCPU func()) {
	if simulated, ok := conn.(interface{ AwaitSimulatedCPU() }); ok {
		return simulated.AwaitSimulatedCPU
	}
	return func() {}
}
