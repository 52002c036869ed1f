package main

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/httpapi"
	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
)

const (
	// The plugin takes a leader that is back within about a second for a slow
	// one, and waits longer for the next. The demo is about dead leaders.
	minFreeze = 1600 * time.Millisecond
	// warmUp is how long writes flow before the freeze.
	warmUp = 300 * time.Millisecond
	// writePause separates one write's answer from the next write.
	writePause = 2 * time.Millisecond
)

// A trial is one freeze of the leader.
type trial struct {
	frozen, successor string
	// outage is the longest time without an acknowledged write.
	outage time.Duration
	// peers holds the leader's figures from before the freeze.
	peers []node.Peer
	// acknowledged counts the writes, all of which were read back.
	acknowledged int
}

// A writer writes new keys through one agent, one after the other.
type writer struct {
	through *agent
	prefix  string
	written []string
	lastAck time.Time
	longest time.Duration
}

// writeFor writes at least once, and until d has passed.
func (w *writer) writeFor(ctx context.Context, d time.Duration) error {
	for start := time.Now(); ; {
		key := fmt.Sprintf("%s%05d", w.prefix, len(w.written))
		// An error is the agent giving up after its 7 s, which is still outage.
		if _, err := w.through.call(ctx, http.MethodPut, "/v1/kv/"+key, "x"); err == nil {
			now := time.Now()
			w.written, w.longest, w.lastAck = append(w.written, key), max(w.longest, now.Sub(w.lastAck)), now
			if now.Sub(start) >= d {
				return nil
			}
		}
		if err := sleep(ctx, writePause); err != nil {
			return fmt.Errorf("writes through %s are still down: %w", w.through.Name(), err)
		}
	}
}

// readBack makes sure that every acknowledged write is there, and deletes them.
func (w *writer) readBack(ctx context.Context) error {
	stored, err := get[[]string](ctx, w.through, "/v1/kv/"+w.prefix+"?keys&consistent")
	if err != nil {
		return err
	}
	for _, key := range w.written {
		if _, found := slices.BinarySearch(stored, key); !found {
			return fmt.Errorf("the acknowledged write of %s is lost", key)
		}
	}
	_, err = w.through.call(ctx, http.MethodDelete, "/v1/kv/"+w.prefix+"?recurse", "")
	return err
}

// freezeLeader writes through a follower while the leader is frozen.
func (c *cluster) freezeLeader(ctx context.Context) (trial, error) {
	for {
		leader, before, err := c.settle(ctx)
		if err != nil {
			return trial{}, err
		}
		follower := c.agents[(slices.Index(c.agents, leader)+1)%len(c.agents)]
		w := &writer{through: follower, prefix: "demo/"}
		if err := w.writeFor(ctx, warmUp); err != nil {
			return trial{}, err
		}
		// After an election in the meantime we would freeze a follower, and
		// report an outage that is far too short.
		if _, now, err := c.settled(ctx); err == nil && now.Term == before.Term {
			t, err := outage(ctx, leader, w)
			t.peers = now.Peers
			return t, err
		}
	}
}

func outage(ctx context.Context, leader *agent, w *writer) (trial, error) {
	if err := leader.Freeze(); err != nil {
		return trial{}, err
	}
	w.lastAck, w.longest = time.Now(), 0
	if err := w.writeFor(ctx, minFreeze); err != nil {
		return trial{}, err
	}
	after, err := get[node.Status](ctx, w.through, httpapi.StatusPath)
	if err != nil {
		return trial{}, err
	}
	t := trial{frozen: leader.Name(), successor: after.Leader, outage: w.longest, acknowledged: len(w.written)}
	if err := w.readBack(ctx); err != nil {
		return trial{}, err
	}
	return t, leader.Thaw()
}
