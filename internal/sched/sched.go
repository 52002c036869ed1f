// Package sched is how the simulator stops a node's goroutines and makes its timers
// late. Virtual time has one clock for all nodes, so a node must ask whether it may run.
package sched

import "net"

// A CPU runs one node. No lock may be held while it is asked.
type CPU interface {
	// AwaitSimulatedResume blocks while the process is paused.
	AwaitSimulatedResume()
	// AwaitSimulatedCPU is called when a timer has fired, and also makes that late.
	AwaitSimulatedCPU()
}

// Of returns the CPU of the node that owns conn. On a real socket it does nothing.
func Of(conn net.PacketConn) CPU {
	if simulated, ok := conn.(CPU); ok {
		return simulated
	}
	return realCPU{}
}

type realCPU struct{}

func (realCPU) AwaitSimulatedResume() {}
func (realCPU) AwaitSimulatedCPU()    {}
