package live

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
)

// Groups measures one process that holds all nodes of many idle groups.
func (p Plan) Groups(ctx context.Context) (*result.Set, error) {
	trials := interleave(place{scenario: result.Loopback, nodes: 3}, p.withStock(system.Default), p.count(1, 1))
	set, sizes := new(result.Set), []int{1, 10, 100}
	for size, groups := range sizes {
		for i, t := range trials {
			window := Window{Length: p.watchFor(t.system, groups), Profile: p.profile(t.key(result.ExpRealGroups), fmt.Sprint(groups, "_", t.number))}
			row, err := t.crowd(ctx, groups, system.Warmup, window)
			if errors.Is(err, errUnsteady) {
				p.Warn(fmt.Sprintf("%s, %d groups: left unmeasured: %v", t.system.Name, groups, err))
			} else if err != nil {
				return nil, fmt.Errorf("%s, %d groups: %w", t.system.Name, groups, err)
			} else {
				set.Crowds = append(set.Crowds, row)
			}
			p.Progress(size*len(trials)+i+1, len(sizes)*len(trials))
		}
	}
	return set, nil
}

// watchFor is longest where the result is a count of elections, and not only a cost.
func (p Plan) watchFor(sys system.System, groups int) time.Duration {
	switch {
	case p.IdleFor > 0:
		return p.IdleFor
	case !p.Full:
		return 5 * time.Second
	case sys.Name == system.Stock || groups == 1:
		return time.Minute
	}
	return 10 * time.Minute
}

// crowd measures after the warm-up whether or not the groups are steady: that is a result.
func (t trial) crowd(ctx context.Context, groups int, warmup time.Duration, w Window) (row result.Crowd, err error) {
	limit := 2*t.system.Patience() + warmup + w.Length
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("%w in %v; is the machine busy?", errUnsteady, limit))
	defer cancel()
	c := &cluster{system: t.system}
	defer func() { err = errors.Join(err, c.close()) }()
	if err := c.startHost(groups, t.nodes); err != nil {
		return row, err
	}
	host := c.nodes[0]
	if err := host.connect(ctx); err != nil {
		return row, err
	}
	if _, err := call[struct{}](ctx, host, "AwaitLeaders", t.system.Patience()/3); err != nil {
		return row, err
	}
	if err := sleep(ctx, warmup); err != nil {
		return row, err
	}
	row, err = call[result.Crowd](ctx, host, "Measure", w)
	row.Key, row.Round = t.key(result.ExpRealGroups), t.number
	return row, err
}

// startHost starts a process of many groups, as the cluster's only node.
func (c *cluster) startHost(groups, nodes int) (err error) {
	starting.Lock()
	defer starting.Unlock()
	if c.group, err = demo.NewGroup("dynatune-bench"); err != nil {
		return err
	}
	host := &node{control: filepath.Join(c.group.Dir(), "host")}
	spec := processSpec{clusterSpec: clusterSpec{System: c.system.Name, Key: []byte(rand.Text())}, Host: &hostSpec{Control: host.control}}
	for range groups {
		peers := make([]string, nodes)
		for i := range peers {
			if peers[i], err = demo.FreeAddr(); err != nil {
				return err
			}
		}
		spec.Host.Groups = append(spec.Host.Groups, peers)
	}
	text, err := json.Marshal(spec)
	if err != nil {
		return err
	}
	c.nodes = []*node{host}
	host.process, err = c.group.Start("host", []string{nodeEnv + "=" + string(text)})
	return err
}
