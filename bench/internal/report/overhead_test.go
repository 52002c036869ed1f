package report

import (
	"math"
	"testing"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

// overheads returns rounds on a machine whose speed varies, in which the plugin
// is exactly a tenth slower, but seems faster since its bystanders take less.
func overheads() *result.Set {
	s := new(result.Set)
	for round, speed := range []int{1, 3} {
		burst := func(sys string, requests int, bystanders float64) {
			s.Bursts = append(s.Bursts, result.Burst{
				Key: key(result.ExpRealOverhead, result.Loopback, 5, sys), Round: round, Op: result.Write,
				Requests: speed * requests, Seconds: 1, CPUSeconds: 2 * (1 - bystanders), Bystanders: bystanders,
			})
		}
		burst(system.Stock, 800, 0.2)
		burst(system.Control.Name, 800, 0.2)
		burst(system.Default, 900, 0)
		for sys, cost := range map[string]float64{system.Stock: 1, system.Default: 1.25} {
			cost *= float64(speed)
			s.Idles = append(s.Idles, result.Idle{Key: key(result.ExpRealIdle, result.Loopback, 3, sys), Round: round, ClusterPercent: cost})
		}
	}
	lease := key(result.ExpRealLease, result.WAN, 5, system.Default)
	s.Bursts = append(s.Bursts,
		result.Burst{Key: lease, Op: result.FollowerBarrier, Clients: 1, Requests: 10, Seconds: 1},
		result.Burst{Key: lease, Op: result.FollowerBarrier, Clients: 64, Requests: 600, Seconds: 1},
		result.Burst{Key: lease, Op: result.Lease, Clients: 1, Requests: 4e6, Seconds: 1},
		result.Burst{Key: lease, Op: result.Lease, Clients: 64, Requests: 4e6, Fallbacks: 3, Seconds: 0.5})
	s.Crowds = []result.Crowd{{
		Key: key(result.ExpRealGroups, result.Loopback, 3, system.Default), Groups: 10, Seconds: 5,
		CPUPercent: 20, HeapMB: 30, ResidentMB: math.NaN(), Goroutines: 400, Elections: 2, Ready: 9,
	}}
	return s
}

func TestOverheadTablesCompareEachSystemWithStock(t *testing.T) {
	s := overheads()
	// A round that stock lacks must not count in a ratio.
	s.Idles = append(s.Idles, result.Idle{Key: key(result.ExpRealIdle, result.Loopback, 3, system.Default), Round: 2, ClusterPercent: 10})
	text := New(s).Markdown()
	for _, row := range [][]string{
		{"writes", "Stock raft", "2", "2000", missing, missing, "1333.3", missing},
		{"writes", "Default", "2", "1800", "0.900 (0.900 to 0.900)", "1.125 (1.125 to 1.125)", "1481.5", "1.111 (1.111 to 1.111)"},
		{"writes", "Stock again", "2", "2000", "1.000 (1.000 to 1.000)"},
		{"cluster of 3", "Default", "3", "5.00", "1.25 (1.25 to 1.25)"},
		{"5 nodes, 100 ms", "Default", "`HasLease`", "0.25", "8000000", "3"},
		{"5 nodes, 100 ms", "Default", "`ReadBarrier` on a follower", "100000.00", "600", missing},
		{"10", "Default", "2.00", "3.0", missing, "40", "5", "2", "90%"},
	} {
		wantLine(t, text, row...)
	}
}
