package live

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/rpc"
	"os"
	"runtime"
	"runtime/debug"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

type hostSpec struct {
	Groups  [][]string // the addresses of each group's nodes
	Control string     // the Unix socket
}

// A Host is the [Agent] of a process that holds many groups.
type Host struct {
	groups [][]*Agent
	empty  footprint // before the first group
}

func serveHost(sys system.System, cluster clusterSpec, spec hostSpec) error {
	host := &Host{empty: weigh()}
	for _, cluster.Peers = range spec.Groups {
		var group []*Agent
		for i, addr := range cluster.Peers {
			agent, err := startRaft(sys, cluster, nodeSpec{Index: i, Bind: addr})
			if err != nil {
				return err
			}
			group = append(group, agent)
		}
		host.groups = append(host.groups, group)
	}
	server := rpc.NewServer()
	control, err := net.Listen("unix", spec.Control)
	if err = errors.Join(err, server.RegisterName("Agent", host)); err != nil {
		return err
	}
	server.Accept(control)
	return errors.New("the control socket has closed")
}

// census returns the sum of the groups' terms, and how many are led and ready.
func (h *Host) census() (terms, led, ready int) {
	for _, group := range h.groups {
		roles, armed := make([]system.Role, len(group)), true
		for i, a := range group {
			roles[i], armed = a.replica.Role(), armed && a.ready()
		}
		leader, term := system.Leader(roles)
		if terms += int(term); leader >= 0 {
			if led++; armed {
				ready++
			}
		}
	}
	return terms, led, ready
}

// AwaitLeaders returns once every group has one, or the time is up.
func (h *Host) AwaitLeaders(limit time.Duration, _ *struct{}) error {
	for deadline := time.Now().Add(limit); time.Now().Before(deadline); time.Sleep(pollInterval) {
		if _, led, _ := h.census(); led == len(h.groups) {
			break
		}
	}
	return nil
}

// Measure lets the groups idle. It weighs them last, since a collection may stall them.
func (h *Host) Measure(w Window, row *result.Crowd) error {
	before, _, _ := h.census()
	percent, err := idle(w)
	after, _, ready := h.census()
	full := weigh()
	*row = result.Crowd{
		Groups: len(h.groups), Seconds: w.Length.Seconds(), CPUPercent: percent, Elections: after - before, Ready: ready,
		HeapMB: (full.heap - h.empty.heap) / 1e6, ResidentMB: (full.resident - h.empty.resident) / 1e6, Goroutines: full.goroutines - h.empty.goroutines,
	}
	// The control socket's reader, and this call.
	row.Goroutines -= 2
	return err
}

// A footprint is what the process holds, in bytes and goroutines.
type footprint struct {
	heap, resident float64
	goroutines     int
}

func weigh() footprint {
	f := footprint{goroutines: runtime.NumGoroutine(), resident: math.NaN()}
	debug.FreeOSMemory()
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	f.heap = float64(memory.HeapAlloc + memory.StackInuse)
	if text, err := os.ReadFile("/proc/self/statm"); err == nil {
		var size, pages int
		if _, err := fmt.Sscan(string(text), &size, &pages); err == nil {
			f.resident = float64(pages * os.Getpagesize())
		}
	}
	return f
}
