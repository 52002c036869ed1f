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

// Lease measures the plugin's guards for a read, on the leader and on a follower, against stock raft's VerifyLeader.
func (p Plan) Lease(ctx context.Context) (*result.Set, error) {
	systems, count := p.withStock(system.Default), p.count(2, 7)
	trials := slices.Concat(interleave(lan, systems, count), interleave(wan, systems, count))
	return p.inTurn(ctx, trials, func(ctx context.Context, t trial, c *cluster) (*result.Set, error) {
		r, _, err := c.settle(ctx, time.Second)
		if err != nil {
			return nil, err
		}
		ops := []string{result.Read}
		if t.system.Layer {
			ops = []string{result.Lease, result.LeaderBarrier, result.FollowerBarrier}
		}
		set := new(result.Set)
		for _, op := range ops {
			rows, err := p.guard(ctx, t, c, r, op)
			if err != nil {
				return nil, err
			}
			set.Bursts = append(set.Bursts, rows...)
		}
		return set, nil
	})
}

// guard measures one kind of read, with one client and with many.
func (p Plan) guard(ctx context.Context, t trial, c *cluster, r reign, op string) (rows []result.Burst, _ error) {
	server, key := r.leader, t.key(result.ExpRealLease)
	if op == result.FollowerBarrier {
		server = c.nodes[(slices.Index(c.nodes, r.leader)+1)%len(c.nodes)]
	}
	// A term's first read commits a barrier, and a follower's opens a connection.
	if op == result.LeaderBarrier || op == result.FollowerBarrier {
		if _, err := call[result.Burst](ctx, server, "Burst", Window{Op: op, Clients: 1}); err != nil {
			return nil, errors.Join(err, c.check(ctx, r))
		}
	}
	for _, clients := range []int{1, manyClients} {
		window := Window{Length: max(500*ms, 10*t.rtt), Op: op, Clients: clients, Profile: p.profile(key, fmt.Sprint(op, clients, "_", t.number))}
		row, err := call[result.Burst](ctx, server, "Burst", window)
		if err = errors.Join(err, c.check(ctx, r)); err != nil {
			return nil, err
		}
		row.Key, row.Round = key, t.number
		rows = append(rows, row)
	}
	return rows, nil
}
