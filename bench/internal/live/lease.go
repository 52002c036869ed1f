package live

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

// Lease measures reads under the plugin's lease against stock raft's VerifyLeader.
func (p Plan) Lease(ctx context.Context) (*result.Set, error) {
	systems, count := p.withStock(system.Default), p.count(2, 7)
	trials := slices.Concat(interleave(lan, systems, count), interleave(wan, systems, count))
	return p.inTurn(ctx, trials, func(ctx context.Context, t trial, c *cluster) (*result.Set, error) {
		r, _, err := c.settle(ctx, time.Second)
		if err != nil {
			return nil, err
		}
		op := result.Read
		if t.system.Layer {
			op = result.Lease
		}
		set, key := new(result.Set), t.key(result.ExpRealLease)
		for _, clients := range []int{1, manyClients} {
			window := Window{Length: max(500*ms, 10*t.rtt), Op: op, Clients: clients, Profile: p.profile(key, fmt.Sprint(op, clients, "_", t.number))}
			row, err := call[result.Burst](ctx, r.leader, "Burst", window)
			if err = errors.Join(err, c.check(ctx, r)); err != nil {
				return nil, err
			}
			row.Key, row.Round = key, t.number
			set.Bursts = append(set.Bursts, row)
		}
		return set, nil
	})
}
